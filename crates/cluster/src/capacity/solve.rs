//! Two small solvers, by bisection.

/// Enough to find a byte in an exabyte.
const EXACT_STEPS: usize = 60;
/// Enough for shares, which are estimates.
const ROUGH_STEPS: usize = 24;
/// Keeps a sum of n equal parts from falling short of n times the part.
const ROUNDING: f64 = 1.0 - 1e-13;

/// The point between 0 and `end` at which `holds` stops holding.
fn boundary(end: f64, steps: usize, holds: impl Fn(f64) -> bool) -> f64 {
    let (mut low, mut high) = (0.0, end);
    for _ in 0..steps {
        let middle = (low + high) / 2.0;
        if holds(middle) { low = middle } else { high = middle }
    }
    low
}

/// The greatest length that `columns` columns can have. `room` says how many bytes of columns of a
/// given length fit.
pub fn longest(columns: usize, room: impl Fn(f64) -> f64) -> f64 {
    let columns = columns as f64;
    let fits = |length: f64| room(length) >= columns * length * ROUNDING;
    boundary(room(f64::INFINITY) / columns, EXACT_STEPS, fits)
}

/// Nodes that must together get between `least` and `most`.
pub struct Group<'a> {
    pub nodes: &'a [usize],
    pub least: f64,
    pub most: f64,
}

/// Divides `total` among the nodes of `groups`, which are numbered from 0.
///
/// `share` gives a node's part at a level, and `level` maps the range from 0 to 1 to rising levels.
/// All nodes are at one level, except that a group which would pass a bound gets its own.
pub fn divide(
    total: f64,
    groups: &[Group],
    level: impl Fn(f64) -> f64,
    share: impl Fn(usize, f64) -> f64,
) -> Vec<f64> {
    let sum =
        |group: &Group, level| group.nodes.iter().map(|&node| share(node, level)).sum::<f64>();
    let bounded = |group: &Group, level| sum(group, level).max(group.least).min(group.most);
    let reach = |wanted: f64, got: &dyn Fn(f64) -> f64| {
        level(boundary(1.0, ROUGH_STEPS, |point| got(level(point)) < wanted))
    };
    let common = reach(total, &|level| groups.iter().map(|group| bounded(group, level)).sum());
    let mut shares = vec![0.0; groups.iter().map(|group| group.nodes.len()).sum()];
    for group in groups {
        let wanted = bounded(group, common);
        let is_free = wanted == sum(group, common);
        let own = if is_free { common } else { reach(wanted, &|level| sum(group, level)) };
        group.nodes.iter().for_each(|&node| shares[node] = share(node, own));
    }
    shares
}
