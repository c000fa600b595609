//! The code families and their names.

use std::fmt;

/// A construction of codes. All are systematic and MDS; they differ in what a repair and an update
/// cost, and in the number of sub-chunks, l.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Family {
    /// `all-node`, the default: every column, parity too, is repaired from 1/r of each survivor.
    /// l = r^⌈n/(r+1)⌉.
    AllNode,
    /// `all-node-access`: as `all-node`, and helpers read no more than they send. l = r^⌈n/r⌉.
    AllNodeAccess,
    /// `long`: the paper's Construction 1. Data columns are repaired from 1/r of each survivor.
    /// l = r^⌈k/(r+1)⌉.
    Long,
    /// `access`: `long` shortened so that helpers read no more than they send. l = r^⌈k/r⌉.
    Access,
    /// `low-access`: `long` after the paper's change of basis, which trades update cost for fewer
    /// reads at the same l.
    LowAccess,
    /// `update`: a changed symbol changes one symbol of each parity. For r = 2 it is the paper's
    /// Construction 3, with l = 2^⌈k/2⌉; otherwise l = r^k.
    Update,
    /// `compact`: the paper's Figure 1. Only 4+2, with l = 2.
    Compact,
    /// `rs`: Reed-Solomon, the baseline. Every repair reads k whole columns. l = 1.
    ReedSolomon,
}

impl Family {
    /// Every family, the default first.
    pub const ALL: &'static [Family] = &[
        Family::AllNode,
        Family::AllNodeAccess,
        Family::Long,
        Family::Access,
        Family::LowAccess,
        Family::Update,
        Family::Compact,
        Family::ReedSolomon,
    ];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Family::AllNode => "all-node",
            Family::AllNodeAccess => "all-node-access",
            Family::Long => "long",
            Family::Access => "access",
            Family::LowAccess => "low-access",
            Family::Update => "update",
            Family::Compact => "compact",
            Family::ReedSolomon => "rs",
        }
    }

    /// Whether parity columns enter the checks as data columns do, and so are repaired as cheaply.
    pub(crate) fn is_all_node(self) -> bool {
        matches!(self, Family::AllNode | Family::AllNodeAccess)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
