//! Saves products by adding inputs first: a·x + a·y = a·(x + y), and (a + b)·z joins the terms of a and b.

/// A sum of inputs, which is multiplied by the coefficients of the input `like`.
pub(super) struct Term {
    pub like: usize,
    pub inputs: Vec<usize>,
}

/// Terms that add up to the same as each input times its entry of `columns`. They list at most
/// `most_inputs`, if there are no more than that.
pub(super) fn terms(columns: &[Vec<u8>], most_inputs: usize) -> Vec<Term> {
    let packed = |column: &Vec<u8>| column.iter().fold(0, |all, &byte| all << 8 | u64::from(byte));
    let keys: Vec<u64> = columns.iter().map(packed).collect();
    let mut sorted = keys.clone();
    sorted.sort_unstable();
    // A column that is part of many sums must become a term before those sums are looked at.
    let sums = |&input: &usize| {
        keys.iter().filter(|&&other| sorted.binary_search(&(other ^ keys[input])).is_ok()).count()
    };
    let mut order: Vec<usize> = (0..columns.len()).collect();
    order.sort_by_cached_key(|input| std::cmp::Reverse(sums(input)));

    let mut terms = Vec::<Term>::new();
    let mut spare_inputs = most_inputs.saturating_sub(columns.len());
    for input in order {
        let find = |key: u64| terms.iter().position(|term| keys[term.like] == key);
        let has_products = columns[input].iter().any(|&coefficient| coefficient > 1);
        let pair = |first: usize| Some([first, find(keys[input] ^ keys[terms[first].like])?]);
        if let Some(same) = find(keys[input]) {
            terms[same].inputs.push(input);
        } else if has_products
            && spare_inputs > 0
            && let Some(pair) = (0..terms.len()).find_map(pair)
        {
            spare_inputs -= 1;
            pair.into_iter().for_each(|term| terms[term].inputs.push(input));
        } else {
            terms.push(Term { like: input, inputs: vec![input] });
        }
    }
    terms
}
