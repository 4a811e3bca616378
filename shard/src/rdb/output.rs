//! Writing lengths and strings.

/// Somewhere that encoded bytes go.
pub trait Output {
    fn put(&mut self, bytes: &[u8]);

    #[inline]
    fn length(&mut self, length: u64) {
        match length {
            0..0x40 => self.put(&[length as u8]),
            0x40..0x4000 => self.put(&(length as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xffff_ffff => {
                self.put(&[0x80]);
                self.put(&(length as u32).to_be_bytes());
            }
            _ => {
                self.put(&[0x81]);
                self.put(&length.to_be_bytes());
            }
        }
    }

    #[inline]
    fn string(&mut self, bytes: &[u8]) {
        self.length(bytes.len() as u64);
        self.put(bytes);
    }
}

impl Output for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}
