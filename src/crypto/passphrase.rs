//! A passphrase or a recovery key, in the one form from which a key is derived.
//!
//! What an editor or a keyboard does to text makes no difference: the line ending, a byte order
//! mark, UTF-16, or how an accent is composed. Bytes that are not text are taken as they are.

use unicode_normalization::UnicodeNormalization;
use zeroize::Zeroizing;

use super::cipher::Entropy;

pub const MAX_PASSPHRASE: usize = 64 << 10;
/// Crockford's base 32, which leaves out the letters that look like digits.
const DIGITS: &[u8; 32] = b"0123456789ABCDEFGHJKMNPQRSTVWXYZ";
/// They hold 160 bits.
const RECOVERY_DIGITS: usize = 32;
const GROUP: usize = 4;

/// No buffer here grows, since growing would leave a copy behind.
#[derive(PartialEq, Eq)]
pub struct Passphrase(Zeroizing<Vec<u8>>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum PassphraseError {
    #[error("the passphrase is empty")]
    Empty,
    #[error("a passphrase has at most {MAX_PASSPHRASE} bytes")]
    TooLong,
}

impl Passphrase {
    pub fn new(given: &[u8]) -> Result<Passphrase, PassphraseError> {
        if given.len() > MAX_PASSPHRASE {
            return Err(PassphraseError::TooLong);
        }
        // Composing can make text three times as long, and so can leaving UTF-16 and then composing.
        let mut bytes = Zeroizing::new(Vec::with_capacity(5 * given.len()));
        let mut add = |it: char| bytes.extend(it.encode_utf8(&mut [0; 4]).as_bytes());
        if let Ok(text) = str::from_utf8(given) {
            let text = text.strip_prefix('\u{feff}').unwrap_or(text);
            text.nfc().for_each(add);
        } else if let Some(text) = utf_16(given) {
            text.nfc().for_each(&mut add);
        } else {
            bytes.extend_from_slice(given);
        }
        while bytes.pop_if(|last| b"\r\n".contains(last)).is_some() {}
        match bytes.is_empty() {
            true => Err(PassphraseError::Empty),
            false => Ok(Passphrase(bytes)),
        }
    }

    /// A new recovery key, as it is shown.
    pub fn recovery_key(entropy: &Entropy) -> Passphrase {
        let mut drawn = Zeroizing::new([0; RECOVERY_DIGITS]);
        entropy(&mut drawn[..]);
        let mut text = Zeroizing::new(Vec::with_capacity(2 * RECOVERY_DIGITS));
        for group in drawn.chunks(GROUP) {
            text.extend(group.iter().map(|byte| DIGITS[usize::from(byte % 32)]));
            text.push(b'-');
        }
        text.pop();
        Passphrase(text)
    }

    /// Its digits, if it could be a recovery key: in any letter case, and with any dashes and spaces.
    pub(super) fn as_recovery_key(&self) -> Option<Passphrase> {
        self.digits().filter(|it| it.0.len() == RECOVERY_DIGITS)
    }

    /// Why it opens nothing, for a person.
    pub fn why_wrong(&self) -> String {
        match self.digits().map_or(0, |it| it.0.len()) {
            RECOVERY_DIGITS => "the recovery key or passphrase is wrong".into(),
            count if count.abs_diff(RECOVERY_DIGITS) <= GROUP => format!(
                "the passphrase is wrong, and as a recovery key it has {count} digits instead of {RECOVERY_DIGITS}"
            ),
            _ => "the passphrase is wrong".into(),
        }
    }

    /// The words that it was shown with may come before them.
    fn digits(&self) -> Option<Passphrase> {
        let is_dash = |it: char| matches!(it, '-' | '\u{2010}'..='\u{2015}' | '\u{2212}');
        let text = str::from_utf8(&self.0).ok()?.rsplit(':').next()?.chars();
        let mut digits = Zeroizing::new(Vec::with_capacity(self.0.len()));
        for character in text.filter(|&it| !it.is_whitespace() && !is_dash(it)) {
            let digit = match u8::try_from(character).ok()?.to_ascii_uppercase() {
                b'O' => b'0',
                b'I' | b'L' => b'1',
                digit => digit,
            };
            digits.push(DIGITS.contains(&digit).then_some(digit)?);
        }
        Some(Passphrase(digits))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }
}

/// The characters of text that begins with UTF-16's byte order mark.
fn utf_16(bytes: &[u8]) -> Option<impl Iterator<Item = char>> {
    let ([mark, units @ ..], []) = bytes.as_chunks::<2>() else {
        return None;
    };
    let unit = match mark {
        [0xff, 0xfe] => u16::from_le_bytes,
        [0xfe, 0xff] => u16::from_be_bytes,
        _ => return None,
    };
    let decoded = move || char::decode_utf16(units.iter().map(move |&it| unit(it)));
    decoded().all(|it| it.is_ok()).then(|| decoded().flatten())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crypto::system_entropy;

    fn read(given: impl AsRef<[u8]>) -> Result<Vec<u8>, PassphraseError> {
        Passphrase::new(given.as_ref()).map(|it| it.expose().to_vec())
    }

    #[test]
    fn a_passphrase_is_the_same_however_it_was_saved() {
        let wide = |unit: fn(u16) -> [u8; 2]| {
            Vec::from_iter("\u{feff} café \r\n".encode_utf16().flat_map(unit))
        };
        let texts = [
            " café ",
            " café \n",
            " café \r\n\r\n",
            "\u{feff} cafe\u{301} ",
        ];
        let texts = texts.map(|text| text.as_bytes().to_vec()).into_iter();
        for saved in texts.chain([wide(u16::to_le_bytes), wide(u16::to_be_bytes)]) {
            assert_eq!(read(&saved).unwrap(), " café ".as_bytes());
        }
        assert_eq!(read(b"\xff\0\n\x80\n").unwrap(), b"\xff\0\n\x80");
        assert_eq!(read("\u{feff}\r\n"), Err(PassphraseError::Empty));
        assert_eq!(read([1; MAX_PASSPHRASE + 1]), Err(PassphraseError::TooLong));
    }

    #[test]
    fn a_recovery_key_is_the_same_however_it_is_typed_back() {
        let digits = |text: &str| {
            let key = Passphrase::new(text.as_bytes()).unwrap().as_recovery_key();
            key.map(|it| it.expose().to_vec())
        };
        let shown = "01AB-CDEF-GHJK-MNPQ-RSTV-WXYZ-2345-6789";
        for typed in [
            shown.to_lowercase(),
            format!("Recovery key: {shown}"),
            shown.replace('-', ""),
            shown.replace('-', " \u{2013} "),
            shown.replace("01", "Ol"),
        ] {
            assert_eq!(digits(&typed).unwrap(), shown.replace('-', "").as_bytes());
        }
        assert_eq!(digits(&shown[1..]), None);
        let drawn = Passphrase::recovery_key(&system_entropy());
        assert!(drawn.expose().len() == shown.len() && drawn.as_recovery_key().is_some());
    }
}
