//! Whether puts work, what they survive and how much more fits, as figures and in sentences.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use regrow_cluster::capacity::{Capacity, Obstacle, Shape, Survival, ZoneRisk};
use regrow_cluster::placement::zones_allow;
use regrow_cluster::{Cluster, Roster, some_of};
use regrow_codec::CodeSpec;
use regrow_proto::{ClusterStatus, Writes};
use regrow_types::PoolName;

/// Answers for any number of pools, at the cost of one for each shape of code.
pub struct Room<'a> {
    roster: &'a Roster,
    capacity: Capacity<'a>,
    of_catalog: Option<&'static str>,
    survivals: BTreeMap<Shape, Result<Survival, Obstacle>>,
}

fn shape(code: CodeSpec) -> Shape {
    Shape { data_columns: code.k(), parity_columns: code.r() }
}

impl<'a> Room<'a> {
    pub fn new(cluster: &Cluster, roster: &'a Roster) -> Self {
        let of_catalog = cluster.catalog.obstacle_to_puts();
        Self { roster, capacity: Capacity::of(roster), of_catalog, survivals: BTreeMap::new() }
    }

    fn survival(&mut self, code: CodeSpec) -> Result<Survival, Obstacle> {
        *self.survivals.entry(shape(code)).or_insert_with(|| self.capacity.survival(shape(code)))
    }

    pub fn writes(&mut self, code: CodeSpec) -> Writes {
        let problem = match (self.of_catalog, self.survival(code)) {
            (Some(obstacle), _) => obstacle,
            (_, Err(Obstacle::TooFewNodes { .. })) => "the cluster has too few nodes",
            (_, Err(Obstacle::TooFewUp { .. })) => "too few nodes are up",
            (_, Err(Obstacle::NoRoom)) => "too few nodes have room",
            (_, Ok(Survival { failures, zone_loss })) => {
                return Writes {
                    failures_survivable: failures as i32,
                    zone_loss_survivable: zone_loss,
                    problem: String::new(),
                };
            }
        };
        Writes { failures_survivable: -1, zone_loss_survivable: None, problem: problem.to_owned() }
    }

    /// Fills in the figures of the pool `default`, and warns of every pool. `is_bent` says whether
    /// some segments bend the zone rule already.
    pub fn report(&mut self, cluster: &Cluster, is_bent: bool, status: &mut ClusterStatus) {
        // Buckets all have one code, and may be thousands.
        let metadata = cluster.metadata();
        let mut by_code = BTreeMap::<_, Vec<_>>::new();
        for (pool, codec) in &metadata.pools {
            by_code.entry(&pool.code).or_default().push((&pool.name, codec.code.spec()));
        }
        let default = PoolName::default();
        let mut groups: Vec<_> = by_code.into_values().collect();
        groups.iter_mut().for_each(|pools| pools.sort_by_key(|(name, _)| **name != default));
        groups.sort_by_key(|pools| pools[0].0);
        for pools in groups {
            let (first, code) = pools[0];
            if *first == default {
                status.writes = Some(self.writes(code));
                if self.of_catalog.is_none() {
                    (status.usable_bytes, status.rebalance_gain_bytes) = self.usable(code);
                }
            }
            let name = match pools.len() - 1 {
                0 => first.to_string(),
                others => format!("{first}, like {others} more with its code,"),
            };
            status
                .warnings
                .extend(self.trouble(code, is_bent).map(|it| format!("pool {name} {it}")));
        }
    }

    /// The usable bytes, and what a rebalance would add to them.
    fn usable(&self, code: CodeSpec) -> (u64, u64) {
        let usable_bytes = self.capacity.usable_bytes(shape(code));
        (usable_bytes, self.capacity.rebalance_gain_bytes(shape(code), usable_bytes))
    }

    fn trouble(&mut self, code: CodeSpec, is_bent: bool) -> Option<String> {
        let columns = code.n();
        Some(match self.survival(code) {
            Err(Obstacle::TooFewNodes { members }) => format!(
                "takes no puts: {code} needs {columns} nodes, and the cluster has {members}"
            ),
            Err(Obstacle::TooFewUp { up }) => {
                let needed = shape(code).least_nodes_up();
                format!("takes no puts: {code} needs {needed} nodes up, and {up} are")
            }
            Err(Obstacle::NoRoom) => self.lack_of_room(code),
            Ok(_) => self.zone_trouble(code, is_bent)?,
        })
    }

    fn lack_of_room(&self, code: CodeSpec) -> String {
        let (usable_bytes, gain_bytes) = self.usable(code);
        let which = match usable_bytes {
            0 => "puts fail".to_owned(),
            bytes => format!("puts fail beyond the last {}", ByteSize(bytes)),
        };
        let advice = match gain_bytes {
            0 => "Remove objects, or add nodes and run `regrow rebalance`".to_owned(),
            bytes => format!("`regrow rebalance` would make room for about {}", ByteSize(bytes)),
        };
        format!("is out of space: {code} needs room on {} nodes, so {which}. {advice}", code.n())
    }

    fn zone_trouble(&self, code: CodeSpec, is_bent: bool) -> Option<String> {
        let members = self.roster.nodes().filter(|node| node.state.is_member());
        let (columns, each) = (code.n(), code.r());
        if !zones_allow(members, columns, each) {
            let zones = columns.div_ceil(each);
            return Some(format!(
                "may not survive the loss of a zone: {code} needs {columns} nodes in at least {zones} zones, counting at most {each} in each"
            ));
        }
        let ZoneRisk { zones, safe_bytes } = self.capacity.zone_risk(shape(code))?;
        let place = match &zones[..] {
            [] => "the nodes without a zone".to_owned(),
            [zone] => format!("zone {zone}"),
            _ => format!("zones {}", some_of(zones, ", ")),
        };
        Some(match safe_bytes {
            bytes if bytes == 0 || is_bent => format!(
                "no longer survives the loss of a zone, for lack of room in {place}. Add nodes there"
            ),
            bytes => format!(
                "will not survive the loss of a zone once about {} more are put, for lack of room in {place}. Add nodes there",
                ByteSize(bytes)
            ),
        })
    }
}
