//! A connection's bytes in and out. An idle connection holds no buffer: they come from a small pool,
//! so the few in use stay in the processor's cache.

/// The size of a pooled buffer, and the least room that a read is given.
const BUFFER_BYTES: usize = 16 << 10;
const MAX_POOLED_BYTES: usize = 256 << 10;
/// Each step of growth copies the whole buffer, so a long request takes steps of this much or more.
const LONG_STEP_BYTES: usize = 2 << 20;
/// Room for the options that may follow a long value.
const TAIL_BYTES: usize = 128;

/// The default keeps none.
#[derive(Default)]
pub struct Spares {
    buffers: Vec<Vec<u8>>,
    room_bytes: usize,
}

impl Spares {
    pub fn new(room_bytes: usize) -> Self {
        let buffers = Vec::new();
        Self {
            buffers,
            room_bytes,
        }
    }

    #[inline]
    fn take(&mut self) -> Option<Vec<u8>> {
        let buffer = self.buffers.pop()?;
        self.room_bytes += buffer.capacity();
        Some(buffer)
    }

    #[inline]
    fn keep(&mut self, mut buffer: Vec<u8>) {
        if (BUFFER_BYTES..=MAX_POOLED_BYTES.min(self.room_bytes)).contains(&buffer.capacity()) {
            self.room_bytes -= buffer.capacity();
            buffer.clear();
            self.buffers.push(buffer);
        }
    }
}

/// Bytes that are added at one end and used up from the other.
#[derive(Default)]
pub struct Buffer {
    bytes: Vec<u8>,
    used: usize,
}

impl Buffer {
    #[inline]
    pub fn unused(&self) -> &[u8] {
        &self.bytes[self.used..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.used
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn used(&self) -> usize {
        self.used
    }

    pub fn capacity(&self) -> usize {
        self.bytes.capacity()
    }

    /// About how much of it is resident. The room in a buffer that is too large for the pool is not.
    #[inline]
    pub fn held_bytes(&self) -> usize {
        self.bytes
            .capacity()
            .min(self.bytes.len().max(MAX_POOLED_BYTES))
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.used += len;
    }

    /// For appending.
    #[inline]
    pub fn buffer(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    pub fn prepare(&mut self, spares: &mut Spares) {
        if self.bytes.capacity() == 0 {
            self.bytes = spares
                .take()
                .unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES));
        }
    }

    /// For reading into. `awaited` is the length at which a long word will have come.
    #[inline]
    pub fn with_room(&mut self, spares: &mut Spares, awaited: Option<usize>) -> &mut Vec<u8> {
        self.prepare(spares);
        if self.bytes.capacity() - self.bytes.len() < BUFFER_BYTES / 2 {
            self.grow(awaited);
        }
        &mut self.bytes
    }

    /// It grows in proportion to what has arrived, whatever was announced, and ends up fitting a
    /// long word closely, so that a key can keep it.
    #[cold]
    fn grow(&mut self, awaited: Option<usize>) {
        let len = self.bytes.len();
        match awaited {
            Some(end) if self.used + end <= self.bytes.capacity() => {}
            Some(end) => {
                let step = (32 * len).clamp(BUFFER_BYTES, len.max(LONG_STEP_BYTES));
                self.fit(end.min(self.len() + step));
            }
            None if len < MAX_POOLED_BYTES => self.bytes.reserve(BUFFER_BYTES),
            None => self.bytes.reserve(LONG_STEP_BYTES),
        }
    }

    /// Makes room for a long word that ends at `end`.
    pub fn fit(&mut self, end: usize) {
        self.bytes.drain(..std::mem::take(&mut self.used));
        self.bytes.reserve_exact(end + TAIL_BYTES - self.len());
    }

    /// Gives up an empty buffer, or drops the used part when that is the greater.
    pub fn settle(&mut self, spares: &mut Spares) {
        if self.is_empty() {
            spares.keep(std::mem::take(self).bytes);
        } else if self.used > self.len() {
            self.bytes.drain(..std::mem::take(&mut self.used));
        }
    }

    /// Takes the next `len` bytes, by moving the buffer if that copies less.
    pub fn take_front(&mut self, len: usize) -> Vec<u8> {
        if self.used + (self.len() - len) < len {
            self.bytes.drain(..std::mem::take(&mut self.used));
            let rest = self.bytes.split_off(len);
            return std::mem::replace(&mut self.bytes, rest);
        }
        self.used += len;
        self.bytes[self.used - len..self.used].to_vec()
    }

    pub fn put_back(&mut self, bytes: &[u8]) {
        self.bytes
            .splice(..std::mem::take(&mut self.used), bytes.iter().copied());
    }
}
