//! Encodes a stripe, loses each column in turn, and counts the bytes that rebuild it.
//!
//! `cargo run -p regrow-codec --example repair -- long:10+4`

use std::process::ExitCode;

use regrow_codec::{Code, Error, Plan, Source};

const SUB_CHUNK_BYTES: usize = 4096;

fn main() -> ExitCode {
    let name = std::env::args().nth(1);
    match demonstrate(name.as_deref().unwrap_or("6+2")) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}

fn demonstrate(name: &str) -> Result<(), Error> {
    let code = Code::new(name.parse()?)?;
    let column_bytes = code.l() * SUB_CHUNK_BYTES;
    let mut columns = vec![vec![0; column_bytes]; code.k()];
    columns.iter_mut().for_each(|column| fastrand::fill(column));
    columns.extend(run(&code.encode_plan(), &columns, column_bytes)?);

    println!("{}, columns of {column_bytes} bytes", code.spec());
    for lost in 0..code.n() {
        let survivors: Vec<usize> = (0..code.n()).filter(|&column| column != lost).collect();
        let plan = code.repair_plan(&[lost], &survivors)?;
        let received: Vec<Vec<u8>> = (plan.sources().iter())
            .map(|source| send(source, &columns[source.column()]))
            .collect::<Result<_, _>>()?;
        assert!(run(&plan, &received, column_bytes)?[0] == columns[lost]);
        let bytes: usize = received.iter().map(Vec::len).sum();
        println!(
            "column {lost:2}: rebuilt from {bytes} bytes of {} helpers, {:.2} columns",
            received.len(),
            bytes as f64 / column_bytes as f64
        );
    }
    Ok(())
}

/// The helper's side: it reads only what the projection names.
fn send(source: &Source, column: &[u8]) -> Result<Vec<u8>, Error> {
    let Some(projection) = source.projection() else {
        return Ok(column.to_vec());
    };
    let mut read = Vec::new();
    for &sub_chunk in projection.reads() {
        read.extend(&column[sub_chunk * SUB_CHUNK_BYTES..][..SUB_CHUNK_BYTES]);
    }
    if projection.is_selection() {
        return Ok(read);
    }
    let mut fragment = vec![0; projection.fragment_sub_chunks() * SUB_CHUNK_BYTES];
    projection.apply(&read, &mut fragment)?;
    Ok(fragment)
}

fn run(plan: &Plan, inputs: &[Vec<u8>], column_bytes: usize) -> Result<Vec<Vec<u8>>, Error> {
    let mut targets = vec![vec![0; column_bytes]; plan.targets().len()];
    let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
    let mut outputs: Vec<&mut [u8]> = targets.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run(&inputs, &mut outputs, &mut plan.scratch())?;
    Ok(targets)
}

#[test]
fn it_rebuilds_from_selections_sums_and_whole_columns() {
    assert_eq!(demonstrate("long:3+2"), Ok(()));
}
