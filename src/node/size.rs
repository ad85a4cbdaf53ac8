//! Reads the size of a disk or a bucket, as people write it.

/// As disks are sold, TB is a power of ten. TiB and a bare T are powers of two. A unit is required.
/// A comma is a decimal point, unless it could set off thousands.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.rfind(['k', 'm', 'g', 't', 'p'])?);
    let power = "kmgtp".find(&unit[..1])? as i32 + 1;
    let base: f64 = match &unit[1..] {
        "b" => 1000.0,
        "" | "i" | "ib" => 1024.0,
        _ => return None,
    };
    let is_plain = number
        .trim()
        .split_once(',')
        .is_none_or(|(_, rest)| rest.len() != 3);
    let bytes = number.trim().replace(',', ".").parse::<f64>().ok()? * base.powi(power);
    let fits = (1.0..u64::MAX as f64).contains(&bytes);
    (is_plain && fits).then_some(bytes.round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_they_are_sold_and_as_df_prints_them() {
        assert_eq!(parse_size("4TB"), Some(4_000_000_000_000));
        assert_eq!(parse_size(" 1.5 gib"), Some(3 << 29));
        assert_eq!(parse_size("3,5T"), Some(7 << 39));
        assert_eq!(parse_size("2T"), Some(2 << 40));
        for wrong in [
            "", "4", "1,000GB", "TB", "-1TB", "0GB", "nanTB", "infTB", "99999PB", "4Tb it", "4té",
        ] {
            assert_eq!(parse_size(wrong), None, "{wrong}");
        }
    }
}
