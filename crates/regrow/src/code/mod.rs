//! `regrow code`: what a code costs, worked out with no cluster.

mod compare;
mod costs;
mod show;

use regrow_codec::CodeSpec;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Show what it costs to repair and to update each column of a code
    Show {
        /// FAMILY:K+R, such as long:10+4. K+R alone means the all-node family
        code: CodeSpec,
        /// Also print the parity-check blocks and the repair matrices
        #[arg(long)]
        matrices: bool,
    },
    /// Compare the code families at one shape
    Compare {
        /// K data and R parity columns, such as 10+4
        #[arg(value_name = "K+R")]
        shape: compare::Shape,
    },
}

pub fn run(command: Command, json: bool) -> anyhow::Result<()> {
    match command {
        Command::Show { code, matrices } => show::run(code, matrices, json),
        Command::Compare { shape } => compare::run(shape, json),
    }
}
