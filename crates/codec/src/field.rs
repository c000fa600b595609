//! Finite fields. Data is coded over GF(2⁸); the mathematics is generic so that the paper's
//! examples over GF(4) and GF(5) go through the same code.

use std::fmt::Debug;

/// A field of at most 256 elements, each written as a byte, with 0 and 1 as themselves.
pub(crate) trait Field: Copy + Debug + Eq {
    fn add(a: u8, b: u8) -> u8;
    fn neg(a: u8) -> u8;
    fn mul(a: u8, b: u8) -> u8;
    /// Maps 0 to 0, so that unverified coefficients cannot cause a panic.
    fn inv(a: u8) -> u8;

    fn sub(a: u8, b: u8) -> u8 {
        Self::add(a, Self::neg(b))
    }

    fn pow(a: u8, exponent: usize) -> u8 {
        (0..exponent).fold(1, |power, _| Self::mul(power, a))
    }
}

/// GF(2⁸) modulo x⁸ + x⁴ + x³ + x² + 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gf256;

impl Gf256 {
    /// Multiplies by shifting and adding. Every table is built from this at compile time.
    pub(crate) const fn product(mut a: u8, mut b: u8) -> u8 {
        let mut product = 0;
        while b != 0 {
            product ^= a * (b & 1);
            a = (a << 1) ^ (0x1d * (a >> 7));
            b >>= 1;
        }
        product
    }

    /// The product of `a` with every element.
    pub(crate) fn multiples(a: u8) -> &'static [u8; 256] {
        &PRODUCTS[usize::from(a)]
    }
}

static PRODUCTS: [[u8; 256]; 256] = {
    let mut table = [[0; 256]; 256];
    let mut i = 0;
    while i < 256 * 256 {
        table[i / 256][i % 256] = Gf256::product((i / 256) as u8, i as u8);
        i += 1;
    }
    table
};

static INVERSES: [u8; 256] = {
    // 2 generates the non-zero elements, and 0x8e is its inverse.
    let mut table = [0; 256];
    let mut power = 1;
    let mut inverse = 1;
    while table[power as usize] == 0 {
        table[power as usize] = inverse;
        power = Gf256::product(power, 2);
        inverse = Gf256::product(inverse, 0x8e);
    }
    table
};

impl Field for Gf256 {
    fn add(a: u8, b: u8) -> u8 {
        a ^ b
    }

    fn neg(a: u8) -> u8 {
        a
    }

    fn mul(a: u8, b: u8) -> u8 {
        Self::multiples(a)[usize::from(b)]
    }

    fn inv(a: u8) -> u8 {
        INVERSES[usize::from(a)]
    }
}
