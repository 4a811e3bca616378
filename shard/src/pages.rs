//! Pages of memory, taken from the kernel in aligned chunks and given back a page at a time.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeSet;
use std::ptr::{NonNull, null_mut};
use std::sync::LazyLock;

use hashbrown::HashMap;

pub const PAGE_BYTES: usize = 64 << 10;
/// The size of a huge page.
const CHUNK_BYTES: usize = 2 << 20;
/// Huge pages spare the processor most address translation misses, but become resident whole. So a
/// chunk becomes one when its pages have been filled, or at once if there are so many that no one will notice.
const CHUNKS_BEFORE_HUGE: usize = 64;
/// So many of its pages may be unfilled then.
const UNFILLED_PAGES: usize = 1;
/// Free pages kept resident, so that keys that come and go cost no system call: one for so many in
/// use, up to a limit.
const PAGES_PER_SPARE: usize = 32;
const MAX_SPARE_BYTES: usize = 4 * PAGE_BYTES;
/// The libc crate names it only for glibc.
const MADV_COLLAPSE: libc::c_int = 25;

/// `MADV_COLLAPSE` would override a system that has them switched off.
static ALLOWS_HUGE_PAGES: LazyLock<bool> = LazyLock::new(|| {
    let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    mode.is_ok_and(|mode| !mode.contains("[never]"))
});

pub type PageId = u32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PageSize {
    Narrow,
    /// For large cells, which gain little from huge pages. It never lies in one, so the end that no
    /// cell covers is never resident.
    Wide,
}

impl PageSize {
    #[inline]
    pub fn bytes(self) -> usize {
        match self {
            PageSize::Narrow => PAGE_BYTES,
            PageSize::Wide => 8 * PAGE_BYTES,
        }
    }

    #[inline]
    fn per_chunk(self) -> usize {
        CHUNK_BYTES >> self.bytes().ilog2()
    }

    /// A page's chunk, and its offset there.
    #[inline]
    fn place(self, page: PageId) -> (usize, usize) {
        let position = page as usize * self.bytes();
        (position / CHUNK_BYTES, position % CHUNK_BYTES)
    }
}

pub struct Pages {
    size: PageSize,
    /// Pages lie in them in the order of their ids. A chunk with no resident page is unmapped.
    chunks: Vec<Option<Chunk>>,
    chunk_at: HashMap<usize, u32>,
    /// Free, and still resident.
    spare: Vec<PageId>,
    /// Free, and not resident. The lowest goes first, which lets the last chunks empty.
    released: BTreeSet<PageId>,
    /// In use, or spare.
    held: usize,
}

impl Pages {
    pub fn new(size: PageSize) -> Self {
        Self {
            size,
            chunks: Vec::new(),
            chunk_at: HashMap::new(),
            spare: Vec::new(),
            released: BTreeSet::new(),
            held: 0,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.held * self.size.bytes()
    }

    pub fn take(&mut self) -> PageId {
        if let Some(page) = self.spare.pop() {
            return page;
        }
        if self.released.is_empty() {
            let first = self.chunks.len() * self.size.per_chunk();
            let ids = first as PageId..(first + self.size.per_chunk()) as PageId;
            self.released.extend(ids);
            self.chunks.push(None);
        }
        let page = self.released.pop_first().expect("just refilled");
        let (index, _) = self.size.place(page);
        let chunk = self.chunks[index].get_or_insert_with(|| {
            let mut chunk = Chunk::map();
            let huge = self.size == PageSize::Narrow && self.chunk_at.len() >= CHUNKS_BEFORE_HUGE;
            chunk.advise_all(if huge {
                libc::MADV_HUGEPAGE
            } else {
                libc::MADV_NOHUGEPAGE
            });
            chunk.was_huge = huge;
            self.chunk_at.insert(chunk.start.addr().get(), index as u32);
            chunk
        });
        self.held += 1;
        chunk.resident_pages += 1;
        page
    }

    /// Says that all of a page has been written to, or as much as will be.
    pub fn note_filled(&mut self, page: PageId) {
        let (index, offset) = self.size.place(page);
        let chunk = self.chunks[index].as_mut().expect("the page was taken");
        let (old, per_chunk) = (chunk.filled, self.size.per_chunk());
        chunk.filled |= 1 << (offset / PAGE_BYTES);
        if self.size == PageSize::Narrow
            && chunk.filled != old
            && chunk.resident_pages == per_chunk
            && chunk.filled.count_ones() as usize + UNFILLED_PAGES >= per_chunk
        {
            chunk.advise_all(libc::MADV_HUGEPAGE);
            // It copies the chunk, so one that fills again and again is left to the kernel's pace.
            if !std::mem::replace(&mut chunk.was_huge, true) && *ALLOWS_HUGE_PAGES {
                chunk.advise_all(MADV_COLLAPSE);
            }
        }
    }

    /// The page's contents are dead from here on.
    pub fn give_back(&mut self, page: PageId) {
        self.spare.push(page);
    }

    /// Returns up to `limit` spare pages to the kernel, and says whether more are waiting.
    pub fn release_spare(&mut self, limit: usize) -> bool {
        let most = MAX_SPARE_BYTES.div_ceil(self.size.bytes());
        let wanted = most.min((self.held - self.spare.len()) / PAGES_PER_SPARE);
        let keep = self.spare.len().saturating_sub(limit).max(wanted);
        while self.spare.len() > keep {
            let page = self.spare.pop().expect("longer than `keep`");
            self.released.insert(page);
            self.held -= 1;
            let (index, offset) = self.size.place(page);
            let place = &mut self.chunks[index];
            let chunk = place.as_mut().expect("a spare page is mapped");
            chunk.resident_pages -= 1;
            chunk.filled &= !(1 << (offset / PAGE_BYTES));
            if chunk.resident_pages == 0 {
                self.chunk_at.remove(&chunk.start.addr().get());
                *place = None;
            } else {
                // Otherwise the kernel would fill the hole again to make a huge page.
                chunk.advise_all(libc::MADV_NOHUGEPAGE);
                chunk.discard(offset, self.size);
            }
        }
        self.spare.len() > wanted
    }

    /// The start of a page that was taken: valid until it is given back.
    #[inline]
    pub fn address(&self, page: PageId) -> NonNull<u8> {
        let (index, offset) = self.size.place(page);
        let chunk = self.chunks[index].as_ref();
        chunk.expect("the page was taken").at(offset)
    }

    /// The page that holds `address`, if any does, and the offset in it.
    #[inline]
    pub fn locate(&self, address: NonNull<u8>) -> Option<(PageId, usize)> {
        let address = address.addr().get();
        let offset = address % CHUNK_BYTES;
        let position = *self.chunk_at.get(&(address - offset))? as usize * CHUNK_BYTES + offset;
        let page_bytes = self.size.bytes();
        Some((
            (position >> page_bytes.ilog2()) as PageId,
            offset & (page_bytes - 1),
        ))
    }
}

struct Chunk {
    start: NonNull<u8>,
    resident_pages: usize,
    /// A bit for each page that has been filled since it became resident.
    filled: u32,
    was_huge: bool,
}

// SAFETY: a chunk owns its mapping, which belongs to no thread.
unsafe impl Send for Chunk {}
// SAFETY: a shared reference gives out addresses, and touches no page.
unsafe impl Sync for Chunk {}

impl Chunk {
    fn map() -> Self {
        // Recent kernels align a mapping of this size, and place it next to the last one.
        let mut start = map(CHUNK_BYTES);
        if start.align_offset(CHUNK_BYTES) != 0 {
            // SAFETY: the first mapping was never used. Of the second, twice as long, an aligned
            // chunk is kept and the unused ends are unmapped.
            unsafe {
                libc::munmap(start.as_ptr().cast(), CHUNK_BYTES);
                let wide = map(2 * CHUNK_BYTES);
                let lead = wide.align_offset(CHUNK_BYTES);
                start = wide.add(lead);
                libc::munmap(wide.as_ptr().cast(), lead);
                libc::munmap(start.add(CHUNK_BYTES).as_ptr().cast(), CHUNK_BYTES - lead);
            }
        }
        assert!(
            start.addr().get() >> 48 == 0,
            "the table holds 48-bit addresses"
        );
        Self {
            start,
            resident_pages: 0,
            filled: 0,
            was_huge: false,
        }
    }

    #[inline]
    fn at(&self, offset: usize) -> NonNull<u8> {
        // SAFETY: the offset is reduced to lie inside the mapping.
        unsafe { self.start.add(offset % CHUNK_BYTES) }
    }

    /// Only a hint about page size, so a refusal is ignored.
    fn advise_all(&self, advice: libc::c_int) {
        // SAFETY: the range is this chunk's mapping, and the advice changes no contents.
        unsafe { libc::madvise(self.start.as_ptr().cast(), CHUNK_BYTES, advice) };
    }

    fn discard(&mut self, offset: usize, size: PageSize) {
        // `MADV_DONTNEED` alone leaves a huge page whole, and charged to the cgroup, until later.
        let splits = self.was_huge.then_some(libc::MADV_FREE);
        for advice in splits.into_iter().chain([libc::MADV_DONTNEED]) {
            // SAFETY: the page lies in this chunk's mapping and was given back, so nothing reads it.
            unsafe { libc::madvise(self.at(offset).as_ptr().cast(), size.bytes(), advice) };
        }
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: the mapping is this chunk's own, and its pages are dead.
        unsafe { libc::munmap(self.start.as_ptr().cast(), CHUNK_BYTES) };
    }
}

fn map(len: usize) -> NonNull<u8> {
    let (protection, flags) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: a new anonymous mapping, placed by the kernel, overlaps nothing.
    let start = unsafe { libc::mmap(null_mut(), len, protection, flags, -1, 0) };
    match NonNull::new(start.cast()) {
        Some(address) if start != libc::MAP_FAILED => address,
        _ => handle_alloc_error(Layout::new::<[u8; CHUNK_BYTES]>()),
    }
}

/// Frees a long string, first giving its pages back to the kernel. The allocator would keep them for
/// as long as any neighbouring block is in use, which after eviction can be for ever.
pub fn free_thoroughly(mut string: Vec<u8>) {
    // SAFETY: the range is the string's own buffer, which is dropped unread.
    unsafe { discard_range(string.as_mut_ptr(), string.capacity()) };
}

/// Gives the kernel back the whole pages among `bytes`, which then read as zeros.
pub fn discard_pages(bytes: &mut [u8]) {
    // SAFETY: the slice is exclusive, and zero is a valid byte.
    unsafe { discard_range(bytes.as_mut_ptr(), bytes.len()) };
}

/// Like [`discard_pages`], for memory that need not be initialised.
///
/// # Safety
/// The caller has sole use of the range.
pub unsafe fn discard_range(start: *mut u8, len: usize) {
    // SAFETY: this only reads a constant of the system.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let lead = start.align_offset(page_bytes);
    let len = len.saturating_sub(lead) / page_bytes * page_bytes;
    // SAFETY: these are whole pages inside the caller's range.
    unsafe { libc::madvise(start.wrapping_add(lead).cast(), len, libc::MADV_DONTNEED) };
}
