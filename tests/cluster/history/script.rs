//! Draws what a client will do. No answer bears on it, so a seed always gives the same scripts.

use fastrand::Rng;

pub const KEYS: usize = 3;
/// An object of this size or more gets segments of its own, and a smaller one joins a pack.
pub const SEGMENT_BYTES: usize = 64 << 10;
/// An object has room for its number and its length.
const LEAST_BYTES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Protocol {
    S3,
    Grpc,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Size {
    Small,
    Large,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Read(Protocol),
    Put(Protocol, Size),
    /// A read, and then a put on the condition that the key is as the read found it.
    Swap(Size),
    Copy,
    Completion,
    Delete(Protocol),
}

/// Each kind of request, and how often it is drawn.
pub const MIX: [(Kind, usize); 12] = [
    (Kind::Read(Protocol::S3), 5),
    (Kind::Read(Protocol::Grpc), 5),
    (Kind::Put(Protocol::S3, Size::Small), 1),
    (Kind::Put(Protocol::S3, Size::Large), 1),
    (Kind::Put(Protocol::Grpc, Size::Small), 1),
    (Kind::Put(Protocol::Grpc, Size::Large), 1),
    (Kind::Swap(Size::Small), 2),
    (Kind::Swap(Size::Large), 1),
    (Kind::Copy, 3),
    (Kind::Completion, 1),
    (Kind::Delete(Protocol::S3), 1),
    (Kind::Delete(Protocol::Grpc), 1),
];

#[derive(Debug, Clone, Copy)]
pub struct Step {
    pub kind: Kind,
    pub key: usize,
    /// The key that a copy reads, which may be its own.
    pub source: usize,
    /// The size of what it stores.
    pub bytes: usize,
    /// The client gives up after this share of the time that such a request usually takes.
    pub patience: Option<f64>,
    /// A gRPC client that gives up cancels its call before it closes its connection.
    pub cancels: bool,
    /// A client that had no answer, or an error, sends the request once more and waits.
    pub retries: bool,
}

pub fn draw(random: &mut Rng, requests: usize) -> Vec<Step> {
    let kinds = Vec::from_iter(MIX.iter().flat_map(|&(kind, share)| vec![kind; share]));
    let mut script = Vec::new();
    while script.len() < requests {
        let (kind, key) = (kinds[random.usize(..kinds.len())], random.usize(..KEYS));
        let mut step = patient(random, kind, key);
        let gives_up = !matches!(kind, Kind::Read(_)) && random.bool();
        step.patience = gives_up.then(|| random.f64());
        script.push(step);
        if gives_up && !step.retries {
            // A quick put has the best chance to overtake what the client has left behind.
            let protocol = random.choice([Protocol::S3, Protocol::Grpc]).unwrap();
            script.push(patient(random, Kind::Put(protocol, Size::Small), key));
            script.push(patient(random, Kind::Read(protocol), key));
        }
    }
    script
}

fn patient(random: &mut Rng, kind: Kind, key: usize) -> Step {
    let bytes = match kind {
        Kind::Put(_, Size::Large) | Kind::Swap(Size::Large) | Kind::Completion => {
            random.usize(SEGMENT_BYTES..5 * SEGMENT_BYTES)
        }
        _ => random.usize(LEAST_BYTES..SEGMENT_BYTES / 8),
    };
    let (source, cancels, retries) = (random.usize(..KEYS), random.bool(), random.bool());
    Step { kind, key, source, bytes, patience: None, cancels, retries }
}
