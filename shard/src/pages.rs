//! Pages of memory, taken from the kernel in aligned chunks and given back a page at a time.

use std::alloc::{Layout, handle_alloc_error};
use std::collections::BTreeSet;
use std::ptr::{NonNull, null_mut};

use hashbrown::HashMap;

pub const PAGE_BYTES: usize = 64 << 10;
/// The size of a huge page.
const CHUNK_BYTES: usize = 2 << 20;
const CHUNK_PAGES: usize = CHUNK_BYTES / PAGE_BYTES;
/// Huge pages spare the processor most address translation misses, but become resident whole. A
/// database asks for them once it is large enough not to notice, and for any chunk that is full.
const CHUNKS_BEFORE_HUGE: usize = 4;
/// Free pages kept resident, so that a key that comes and goes costs no system call.
const SPARE_PAGES: usize = 4;

pub type PageId = u32;

#[derive(Default)]
pub struct Pages {
    /// Page `id` lies in chunk `id / CHUNK_PAGES`. A chunk with no resident page is unmapped.
    chunks: Vec<Option<Chunk>>,
    chunk_at: HashMap<usize, u32>,
    /// Free, and still resident.
    spare: Vec<PageId>,
    /// Free, and not resident. The lowest goes first, which lets the last chunks empty.
    released: BTreeSet<PageId>,
    starts_huge: bool,
}

impl Pages {
    /// Asks for huge pages from the first chunk on.
    pub fn huge() -> Self {
        Self {
            starts_huge: true,
            ..Self::default()
        }
    }

    pub fn take(&mut self) -> PageId {
        if let Some(page) = self.spare.pop() {
            return page;
        }
        if self.released.is_empty() {
            let first = (self.chunks.len() * CHUNK_PAGES) as PageId;
            self.released.extend(first..first + CHUNK_PAGES as PageId);
            self.chunks.push(None);
        }
        let page = self.released.pop_first().expect("just refilled");
        let index = page as usize / CHUNK_PAGES;
        let chunk = self.chunks[index].get_or_insert_with(|| {
            let chunk = Chunk::map();
            let huge = self.starts_huge || self.chunk_at.len() >= CHUNKS_BEFORE_HUGE;
            chunk.advise_all(if huge {
                libc::MADV_HUGEPAGE
            } else {
                libc::MADV_NOHUGEPAGE
            });
            self.chunk_at.insert(chunk.start.addr().get(), index as u32);
            chunk
        });
        chunk.resident_pages += 1;
        if chunk.resident_pages == CHUNK_PAGES {
            chunk.advise_all(libc::MADV_HUGEPAGE);
        }
        page
    }

    /// The page's contents are dead from here on.
    pub fn give_back(&mut self, page: PageId) {
        self.spare.push(page);
    }

    /// Returns up to `limit` spare pages to the kernel, and says whether more are waiting.
    pub fn release_spare(&mut self, limit: usize) -> bool {
        let keep = self.spare.len().saturating_sub(limit).max(SPARE_PAGES);
        while self.spare.len() > keep {
            let page = self.spare.pop().expect("longer than `keep`");
            self.released.insert(page);
            let place = &mut self.chunks[page as usize / CHUNK_PAGES];
            let chunk = place.as_mut().expect("a spare page is mapped");
            chunk.resident_pages -= 1;
            if chunk.resident_pages == 0 {
                self.chunk_at.remove(&chunk.start.addr().get());
                *place = None;
            } else {
                // Otherwise the kernel would fill the hole again to make a huge page.
                chunk.advise_all(libc::MADV_NOHUGEPAGE);
                chunk.discard(page as usize % CHUNK_PAGES);
            }
        }
        self.spare.len() > SPARE_PAGES
    }

    /// The start of a page that was taken: valid for `PAGE_BYTES` until it is given back.
    #[inline]
    pub fn address(&self, page: PageId) -> NonNull<u8> {
        let chunk = self.chunks[page as usize / CHUNK_PAGES].as_ref();
        chunk
            .expect("the page was taken")
            .page(page as usize % CHUNK_PAGES)
    }

    /// The page that holds `address`, and the offset in it.
    #[inline]
    pub fn locate(&self, address: NonNull<u8>) -> (PageId, usize) {
        let address = address.addr().get();
        let offset = address % CHUNK_BYTES;
        let chunk = self.chunk_at[&(address - offset)] as usize;
        (
            (chunk * CHUNK_PAGES + offset / PAGE_BYTES) as PageId,
            offset % PAGE_BYTES,
        )
    }
}

struct Chunk {
    start: NonNull<u8>,
    resident_pages: usize,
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
        }
    }

    #[inline]
    fn page(&self, index: usize) -> NonNull<u8> {
        // SAFETY: the offset is reduced to lie inside the mapping.
        unsafe { self.start.add(index % CHUNK_PAGES * PAGE_BYTES) }
    }

    /// Only a hint about page size, so a refusal is ignored.
    fn advise_all(&self, advice: libc::c_int) {
        // SAFETY: the range is this chunk's mapping, and the advice changes no contents.
        unsafe { libc::madvise(self.start.as_ptr().cast(), CHUNK_BYTES, advice) };
    }

    fn discard(&mut self, index: usize) {
        // SAFETY: the page lies in this chunk's mapping and was given back, so nothing reads it.
        unsafe {
            libc::madvise(
                self.page(index).as_ptr().cast(),
                PAGE_BYTES,
                libc::MADV_DONTNEED,
            )
        };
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
    // SAFETY: this only reads a constant of the system.
    let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
    let lead = string.as_ptr().align_offset(page_bytes);
    let len = string.capacity().saturating_sub(lead) / page_bytes * page_bytes;
    // SAFETY: the range is whole pages inside the string's own buffer, which is dropped unread.
    unsafe {
        libc::madvise(
            string.as_mut_ptr().wrapping_add(lead).cast(),
            len,
            libc::MADV_DONTNEED,
        )
    };
}
