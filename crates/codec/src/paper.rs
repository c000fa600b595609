//! The paper's figures over its own small fields, built and solved by the production code.

use std::collections::HashMap;

use crate::construction::{Blueprint, Equations, expand, search, verify};
use crate::field::{Field, Gf256};
use crate::kernel::Place;
use crate::plan::circuit::Circuit;
use crate::plan::compile;
use crate::plan::search::schemes;
use crate::{Code, Error};

/// GF(2)[t] modulo t² + t + 1, with t written 2 and t + 1 written 3.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Gf4;

impl Field for Gf4 {
    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }
    fn neg(a: u8) -> u8 {
        a
    }
    fn mul(a: u8, b: u8) -> u8 {
        [[0, 0, 0, 0], [0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]][usize::from(a)][usize::from(b)]
    }
    fn inv(a: u8) -> u8 {
        Self::pow(a, 2)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Gf5;

impl Field for Gf5 {
    fn add(a: u8, b: u8) -> u8 {
        (a + b) % 5
    }
    fn neg(a: u8) -> u8 {
        (5 - a) % 5
    }
    fn mul(a: u8, b: u8) -> u8 {
        a * b % 5
    }
    fn inv(a: u8) -> u8 {
        Self::pow(a, 3)
    }
}

type Stripe = Vec<Vec<u8>>;

fn dot<F: Field>(a: &[u8], b: impl IntoIterator<Item = u8>) -> u8 {
    (a.iter().zip(b)).fold(0, |sum, (&a, b)| F::add(sum, F::mul(a, b)))
}

/// Runs a circuit on one symbol for each sub-chunk.
fn evaluate<F: Field>(circuit: Circuit<F>, inputs: &[Vec<u8>], outputs: usize, l: usize) -> Stripe {
    let mut values = HashMap::new();
    for (buffer, symbols) in inputs.iter().enumerate() {
        values.extend((0..symbols.len()).map(|a| (Place::input(buffer, a), symbols[a])));
    }
    for gate in circuit.gates {
        for (row, &output) in gate.outputs.iter().enumerate() {
            let inputs = gate.inputs.iter().map(|input| values[input]);
            values.insert(output, dot::<F>(gate.matrix.row(row), inputs));
        }
    }
    let column = |buffer| (0..l).map(|a| values[&Place::output(buffer, a)]).collect();
    (0..outputs).map(column).collect()
}

fn decoded<F: Field>(equations: &Equations<F>, stripe: &Stripe, lost: [usize; 2]) -> Stripe {
    let spec = equations.spec;
    let sources: Vec<usize> = (0..spec.n()).filter(|c| !lost.contains(c)).collect();
    let inputs: Stripe = sources.iter().map(|&c| stripe[c].clone()).collect();
    evaluate(compile::decode(equations, &sources, &lost), &inputs, 2, spec.l())
}

/// One stripe for each data symbol, with that symbol 1 and the others 0. The code is linear, so what
/// holds for these holds for all data.
fn basis_stripes<F: Field>(equations: &Equations<F>) -> Vec<Stripe> {
    let k = equations.spec.k();
    let l = equations.spec.l();
    let stripe = |symbol: usize| {
        let mut stripe = vec![vec![0; l]; k];
        stripe[symbol / l][symbol % l] = 1;
        stripe.extend(decoded(equations, &stripe, [k, k + 1]));
        stripe
    };
    (0..k * l).map(stripe).collect()
}

/// Returns the number of double erasures tried.
fn assert_decodes_every_pair<F: Field>(equations: &Equations<F>) -> usize {
    let pairs = (0..equations.spec.n()).flat_map(|b| (0..b).map(move |a| [a, b]));
    for stripe in basis_stripes(equations) {
        for lost in pairs.clone() {
            assert_eq!(decoded(equations, &stripe, lost), lost.map(|c| stripe[c].clone()));
        }
    }
    pairs.count()
}

/// Repairs `lost` from half of each survivor, and returns each survivor's S_{i,j}.
fn assert_repairs<F: Field>(equations: &Equations<F>, lost: usize) -> Vec<Vec<Vec<u8>>> {
    let spec = equations.spec;
    let helpers: Vec<_> = (0..spec.n()).filter(|&column| column != lost).collect();
    let scheme = &schemes(equations, &[lost], &helpers, false)[0];
    let stride = spec.stride(scheme.digits[0]);
    let matrices: Vec<_> = (scheme.fragments.iter())
        .map(|(_, rows)| expand(rows.entries(), 2, stride, spec.l()))
        .collect();
    assert!(matrices.iter().all(|rows| rows.len() == spec.l() / 2));
    for stripe in basis_stripes(equations) {
        let project = |rows: &Vec<Vec<u8>>, column: usize| -> Vec<u8> {
            let symbols = || stripe[column].iter().copied();
            rows.iter().map(|row| dot::<F>(row, symbols())).collect()
        };
        let fragments: Stripe =
            (matrices.iter().zip(&helpers)).map(|(rows, &helper)| project(rows, helper)).collect();
        let circuit = compile::circuit(equations, scheme, &[lost]).unwrap();
        assert_eq!(evaluate(circuit, &fragments, 1, spec.l())[0], stripe[lost]);
    }
    matrices
}

fn figure_1() -> Equations<Gf4> {
    verify(&Blueprint::figure_1("compact:4+2".parse().unwrap(), 2)).unwrap()
}

#[test]
fn figure_1_has_the_parities_of_its_table() {
    let stripes = basis_stripes(&figure_1());
    let terms = |column: usize, row: usize| -> Vec<u8> {
        stripes.iter().map(|stripe| stripe[column][row]).collect()
    };
    // The coefficients of a, w, b, x, c, y, d and z.
    assert_eq!(terms(4, 0), [1, 0, 1, 0, 1, 0, 1, 0]);
    assert_eq!(terms(4, 1), [0, 1, 0, 1, 0, 1, 0, 1]);
    assert_eq!(terms(5, 0), [2, 1, 2, 0, 3, 0, 1, 0]);
    assert_eq!(terms(5, 1), [0, 3, 1, 3, 0, 2, 0, 1]);
}

#[test]
fn figure_1_survives_all_15_double_erasures() {
    assert_eq!(assert_decodes_every_pair(&figure_1()), 15);
}

#[test]
fn figure_1_repairs_all_four_data_nodes_as_its_caption_says() {
    let equations = figure_1();
    assert_eq!(assert_repairs(&equations, 0), [[[1, 0]]; 5]);
    assert_eq!(assert_repairs(&equations, 1), [[[0, 1]]; 5]);
    assert_eq!(assert_repairs(&equations, 2), [[[1, 1]]; 5]);
    let fourth = [[[1, 2]], [[1, 2]], [[1, 2]], [[1, 2]], [[1, 3]]];
    assert_eq!(assert_repairs(&equations, 3), fourth);
}

fn figure_2() -> Blueprint {
    let mut blueprint = Blueprint::blank("long:6+2".parse().unwrap());
    blueprint.share_eigenvalues(0, 4, 1);
    blueprint.share_eigenvalues(1, 3, 2);
    blueprint
}

/// The rows e_a + e_b + …, one for each list of indices.
fn span(l: usize, sums: &[&[usize]]) -> Vec<Vec<u8>> {
    let row = |sum: &&[usize]| (0..l).map(|a| u8::from(sum.contains(&a))).collect();
    sums.iter().map(row).collect()
}

/// The λ for which v·A = λ·v for all of `vectors`, where A is the node's block in the second check.
fn eigenvalue<F: Field>(equations: &Equations<F>, node: usize, vectors: &[Vec<u8>]) -> Option<u8> {
    let l = equations.spec.l();
    let block = equations.dense_block(node);
    let times_a = |v: &[u8], j: usize| dot::<F>(v, block[l..2 * l].iter().map(|row| row[j]));
    let value = times_a(&vectors[0], vectors[0].iter().position(|&x| x == 1)?);
    let scales = |v: &Vec<u8>| (0..l).all(|j| times_a(v, j) == F::mul(value, v[j]));
    vectors.iter().all(scales).then_some(value)
}

#[test]
fn figure_2_has_the_printed_eigenspaces_eigenvalues_and_repairing_subspaces() {
    let equations = verify::<Gf5>(&figure_2()).unwrap();
    let [e01, e02, e23, e13] =
        [[0, 1], [0, 2], [2, 3], [1, 3]].map(|[a, b]| span(4, &[&[a], &[b]]));
    let far = span(4, &[&[0, 2], &[1, 3]]);
    let near = span(4, &[&[0, 1], &[2, 3]]);
    let first = [&far, &near, &e01, &e02, &e01, &e02];
    let second = [&e23, &e13, &far, &near, &e23, &e13];
    let repairing = [&e01, &e02, &e23, &e13, &far, &near];
    for node in 0..6 {
        let eigenvalue = |space: &[Vec<u8>]| eigenvalue(&equations, node, space);
        assert_eq!(eigenvalue(first[node]), Some([1, 2, 1, 2, 4, 3][node]));
        assert_eq!(eigenvalue(second[node]), Some([4, 3, 4, 3, 1, 2][node]));
        assert_eq!(assert_repairs(&equations, node), vec![repairing[node].clone(); 7]);
    }
}

#[test]
fn figure_2_is_mds_over_gf_5() {
    let equations = verify::<Gf5>(&figure_2()).unwrap();
    assert_eq!(assert_decodes_every_pair(&equations), 28);
}

#[test]
fn figure_2_is_rejected_with_one_nodes_eigenvalues_exchanged() {
    let mut blueprint = figure_2();
    blueprint.nodes[2].coefficients.reverse();
    let reason = "some erasures could not be decoded";
    assert_eq!(verify::<Gf5>(&blueprint).unwrap_err(), Error::InvalidCode { reason });
}

#[test]
fn the_11_8_9_code_has_the_subspaces_of_figures_3_and_4() {
    let figure_3: [[&[&[usize]]; 4]; 2] = [
        [
            &[&[0], &[1], &[2]],
            &[&[3], &[4], &[5]],
            &[&[6], &[7], &[8]],
            &[&[0, 3, 6], &[1, 4, 7], &[2, 5, 8]],
        ],
        [
            &[&[0], &[3], &[6]],
            &[&[1], &[4], &[7]],
            &[&[2], &[5], &[8]],
            &[&[0, 1, 2], &[3, 4, 5], &[6, 7, 8]],
        ],
    ];
    // For each node: its digit, its three eigenspaces, and its repairing subspace.
    let figure_4 = [
        (0, [3, 1, 2], 0),
        (1, [3, 1, 2], 0),
        (0, [0, 3, 2], 1),
        (1, [0, 3, 2], 1),
        (0, [0, 1, 3], 2),
        (1, [0, 1, 3], 2),
        (0, [0, 1, 2], 3),
        (1, [0, 1, 2], 3),
    ];
    let spec = "long:8+3".parse().unwrap();
    let equations =
        verify::<Gf256>(&search(spec, crate::construction::Eigenvalues::Distinct)).unwrap();
    let code = Code::new(spec).unwrap();
    for (node, (digit, eigenspaces, repairing)) in figure_4.into_iter().enumerate() {
        let subspace = |u: usize| span(9, figure_3[digit][u]);
        let [a, b, c] = eigenspaces.map(|u| eigenvalue(&equations, node, &subspace(u)).unwrap());
        assert!(a != b && b != c && a != c);
        for helper in (0..11).filter(|&helper| helper != node) {
            assert_eq!(code.repair_matrix(node, helper), Ok(Some(subspace(repairing))));
        }
    }
}

#[test]
fn construction_3_has_the_printed_matrices_over_gf_5() {
    let mut blueprint = Blueprint::blank("update:2+2".parse().unwrap());
    let x = 2;
    let y = 1;
    let lambda = 4;
    let mu = 2;
    blueprint.nodes[0].coefficients = vec![x, y];
    blueprint.nodes[1].coefficients = vec![lambda, mu];
    let equations = verify::<Gf5>(&blueprint).unwrap();
    assert_eq!(equations.dense_block(0)[2..], [[0, x * x], [y * y, 0]]);
    assert_eq!(equations.dense_block(1)[2..], [[lambda, 0], [0, mu]]);
    assert_eq!(assert_repairs(&equations, 0), [[[1, 0]]; 3]);
    assert_eq!(assert_repairs(&equations, 1), [[[y, x]]; 3]);
    assert_eq!(assert_decodes_every_pair(&equations), 6);
}
