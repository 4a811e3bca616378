//! The 80-bit floats in which Redis does INCRBYFLOAT. With 64-bit ones, 0.1 + 0.2 would print as
//! 0.30000000000000004 where Redis prints 0.3.

use std::fmt;

use rustc_apfloat::ieee::{Double, X87DoubleExtended};
use rustc_apfloat::{Float, FloatConvert, Round, Status};

const MAX_TEXT_LEN: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;

#[derive(Debug, Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads a decimal or hexadecimal number, or an infinity.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut text = std::str::from_utf8(text)
            .ok()
            .filter(|text| text.len() <= MAX_TEXT_LEN)?
            .to_ascii_lowercase();
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(unsigned, "inf" | "infinity") {
            let infinity = X87DoubleExtended::INFINITY;
            return Some(Self(if text.starts_with('-') {
                -infinity
            } else {
                infinity
            }));
        }
        if !unsigned.starts_with("0x") {
            text.parse::<f64>().ok().filter(|value| !value.is_nan())?;
        } else if !text.contains('p') {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let vanished = parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
        (parsed.value.is_finite() && !vanished).then_some(Self(parsed.value))
    }

    /// The nearest double, or an infinity.
    pub fn to_f64(self) -> f64 {
        let double: Double = self.0.convert(&mut false).value;
        f64::from_bits(double.to_bits() as u64)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum, if it is finite.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Some(Self((self.0 + other.0).value)).filter(|sum| sum.is_finite())
    }
}

/// A finite value to 17 decimals, without trailing zeros and never with an exponent.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        const SCALE: u128 = 10u128.pow(DECIMALS as u32);
        let bits = self.0.to_bits();
        let mantissa = u128::from(bits as u64);
        let exponent = ((bits >> 64) as i32 & 0x7fff) - 16383 - 63;
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            return write!(f, "{sign}{}", shifted_in_decimal(mantissa as u64, exponent));
        }
        let scaled = shift_right_to_even(mantissa * SCALE, exponent.unsigned_abs());
        if scaled == 0 {
            return f.write_str("0");
        }
        let text = format!("{sign}{}.{:0DECIMALS$}", scaled / SCALE, scaled % SCALE);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

fn shift_right_to_even(value: u128, shift: u32) -> u128 {
    if shift >= u128::BITS {
        return 0;
    }
    let (quotient, remainder, half) =
        (value >> shift, value & ((1 << shift) - 1), 1 << (shift - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

/// The digits of `mantissa` × 2^`shift`, which can run to thousands.
fn shifted_in_decimal(mantissa: u64, mut shift: i32) -> String {
    const LIMB: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(mantissa) % LIMB, u128::from(mantissa) / LIMB];
    while shift > 0 {
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << shift.min(32)) + carry;
            (*limb, carry) = (wide % LIMB, wide / LIMB);
        }
        limbs.extend((carry > 0).then_some(carry));
        shift -= 32;
    }
    let digits: String = limbs
        .iter()
        .rev()
        .map(|limb| format!("{limb:018}"))
        .collect();
    digits.trim_start_matches('0').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_print_as_in_redis() {
        let parse = |text: &str| LongDouble::parse(text.as_bytes()).unwrap();
        for (a, b, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "0.1", "10.6"),
            ("5.0e3", "-0x10", "4984"),
            ("1e20", "0", "100000000000000000000"),
            ("-1e-30", "0", "0"),
        ] {
            assert_eq!(parse(a).checked_add(parse(b)).unwrap().to_string(), sum);
        }
        for text in ["", " 1", "1e", "nan", "1e9999"] {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text:?}");
        }
    }
}
