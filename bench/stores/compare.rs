//! The measurements. In each, Regrow is the first store and the peer the second.

use crate::namespace::idle_bytes_per_second;
use crate::pairs::Pairs;
use crate::regrow::Regrow;
use crate::store::{CodedStore, Refill, Store};
use crate::workload::Workload;

/// Each ratio is the peer's cost divided by Regrow's.
pub const HEADER: &str = "peer,shape,objects,figure,regrow,theirs,least,ratio,most,pairs";
const TRANSFER_PAIRS: usize = 5;
const REFILL_PAIRS: usize = 3;

fn report(case: &str, figure: &str, pairs: &Pairs) {
    let [ours, theirs] = pairs.medians();
    let [least, ratio, most] = pairs.ratios();
    let count = pairs.0.len();
    println!("{case},{figure},{ours:.3},{theirs:.3},{least:.2},{ratio:.2},{most:.2},{count}");
}

/// Times puts, after a round that is not timed, and gets on a cold cache. Returns the bytes that a
/// store then holds.
pub async fn transfers(case: &str, ours: &Regrow, peer: &dyn Store, workload: Workload) -> u64 {
    let stores = [ours, peer];
    let addresses = stores.map(Store::address);
    for address in &addresses {
        workload.put(address, 0).await;
    }
    let mut rounds = [0, 0];
    let [puts] = Pairs::measure(TRANSFER_PAIRS, async |is_ours| {
        let side = usize::from(!is_ours);
        rounds[side] += 1;
        ours.wait_until_idle().await;
        [workload.put(&addresses[side], rounds[side]).await]
    })
    .await;
    report(case, "put-seconds", &puts);

    let share = ours.compact().await / (TRANSFER_PAIRS + 1) as f64;
    let with_share = puts.0.iter().map(|&[ours, theirs]| [ours + share, theirs]);
    report(case, "put-and-compact-seconds", &Pairs(with_share.collect()));

    let mut rounds = [0, 0];
    let [gets] = Pairs::measure(TRANSFER_PAIRS, async |is_ours| {
        let side = usize::from(!is_ours);
        rounds[side] += 1;
        stores[side].empty_cache();
        [workload.get(&addresses[side], rounds[side]).await]
    })
    .await;
    report(case, "get-seconds", &gets);
    (TRANSFER_PAIRS as u64 + 1) * workload.round_bytes()
}

pub fn space(case: &str, stores: [&dyn CodedStore; 2], data_bytes: u64) {
    let factors = stores.map(|store| store.disk_bytes() as f64 / data_bytes as f64);
    report(case, "space-factor", &Pairs(vec![factors]));
}

pub async fn refills(case: &str, mut stores: [&mut dyn CodedStore; 2]) {
    time_refills(case, "refill", &mut stores).await;
    for store in &mut stores {
        store.stop_second_disk().await;
    }
    time_refills(case, "degraded-refill", &mut stores).await;
}

async fn time_refills(case: &str, name: &str, stores: &mut [&mut dyn CodedStore; 2]) {
    let idle_rate = idle_bytes_per_second().await;
    let [seconds, sent, read] = Pairs::measure(REFILL_PAIRS, async |is_ours| {
        let Refill { seconds, traffic } = stores[usize::from(!is_ours)].refill().await;
        let sent_bytes = traffic.network_bytes as f64 - idle_rate * seconds;
        [seconds, sent_bytes / 1e6, traffic.read_bytes as f64 / 1e6]
    })
    .await;
    report(case, &format!("{name}-seconds"), &seconds);
    report(case, &format!("{name}-read-megabytes"), &read);
    if stores[1].has_network() {
        report(case, &format!("{name}-megabytes"), &sent);
    }
}
