//! Measures Regrow and a baseline in turn, so that both meet the same machine.

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[values.len() / 2] + values[(values.len() - 1) / 2]) / 2.0
}

/// Costs, such as seconds or bytes: ours, and then the baseline's.
pub struct Pairs(pub Vec<[f64; 2]>);

impl Pairs {
    /// `run` gets whether to run ours, and gives `N` costs. Each side is first in every other pair.
    pub async fn measure<const N: usize>(
        count: usize,
        mut run: impl AsyncFnMut(bool) -> [f64; N],
    ) -> [Self; N] {
        let mut all = std::array::from_fn(|_| Self(Vec::new()));
        for pair in 0..count {
            let mut sides = [[0.0; N]; 2];
            for side in [pair % 2, 1 - pair % 2] {
                sides[side] = run(side == 0).await;
            }
            for (cost, pairs) in all.iter_mut().enumerate() {
                pairs.0.push(sides.map(|side| side[cost]));
            }
        }
        all
    }

    /// The least, the median and the greatest of the baseline's cost over ours.
    pub fn ratios(&self) -> [f64; 3] {
        let mut ratios: Vec<f64> = self.0.iter().map(|[ours, baseline]| baseline / ours).collect();
        ratios.sort_by(f64::total_cmp);
        [ratios[0], median(ratios.clone()), ratios[ratios.len() - 1]]
    }

    pub fn medians(&self) -> [f64; 2] {
        [0, 1].map(|side| median(self.0.iter().map(|pair| pair[side]).collect()))
    }
}
