//! Orders rows of the checks so that each comes after those that it depends on.

/// The strongly connected components, each after those it depends on, by Tarjan's algorithm.
pub(super) fn cycles(dependencies: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut search = CycleSearch {
        dependencies,
        depths: vec![None; dependencies.len()],
        stack: Vec::new(),
        cycles: Vec::new(),
    };
    for row in 0..dependencies.len() {
        search.visit(row);
    }
    search.cycles
}

struct CycleSearch<'a> {
    dependencies: &'a [Vec<usize>],
    /// Where each visited row is on the stack, or `usize::MAX` once it has left.
    depths: Vec<Option<usize>>,
    stack: Vec<usize>,
    cycles: Vec<Vec<usize>>,
}

impl CycleSearch<'_> {
    /// Returns the lowest place on the stack that `row` reaches.
    fn visit(&mut self, row: usize) -> usize {
        if let Some(depth) = self.depths[row] {
            return depth;
        }
        let depth = self.stack.len();
        self.depths[row] = Some(depth);
        self.stack.push(row);
        let dependencies = self.dependencies[row].iter();
        let lowest = dependencies.fold(depth, |lowest, &other| lowest.min(self.visit(other)));
        if lowest == depth {
            let cycle = self.stack.split_off(depth);
            for &member in &cycle {
                self.depths[member] = Some(usize::MAX);
            }
            self.cycles.push(cycle);
        }
        lowest
    }
}
