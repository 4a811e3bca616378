//! The general allocator, and how soon it gives freed memory back to the kernel.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_long, c_ulong, c_void};
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libmimalloc_sys::{mi_collect, mi_malloc, mi_option_set, mi_option_t, mi_realloc, mi_zalloc};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

/// A block this large is a mapping of its own. It then grows without a copy, which would double it
/// for a moment, and goes back to the kernel as soon as it is freed.
const MAPPED_BYTES: usize = 8 << 20;
/// The alignment that every mapping has.
const MAPPED_ALIGNMENT: usize = 4096;
/// `PR_THP_DISABLE_EXCEPT_ADVISED`, from Linux 6.18 on.
const EXCEPT_ADVISED: c_ulong = 2;

/// `mi_option_purge_delay` in `mimalloc.h`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// By default it is a second, in which a cache under eviction can free as much again as it holds.
const PURGE_DELAY_MS: c_long = 20;

/// Call it before any other thread starts.
pub fn tune() {
    // SAFETY: no other thread runs yet, which is all that setting an option needs.
    unsafe { mi_option_set(PURGE_DELAY, PURGE_DELAY_MS) };
    refuse_unasked_huge_pages();
}

/// Where the system gives huge pages to everything, each stack and each freed block of the heap
/// would keep 2 MiB resident. The slab asks for its own. An older kernel can only refuse those too.
fn refuse_unasked_huge_pages() {
    let disable = |flags: c_ulong| {
        let (on, unused): (c_ulong, c_ulong) = (1, 0);
        // SAFETY: the call takes no pointer, and changes only how memory is backed.
        unsafe { libc::prctl(libc::PR_SET_THP_DISABLE, on, flags, unused, unused) == 0 }
    };
    let mode = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if mode.is_ok_and(|mode| mode.contains("[always]")) && !disable(EXCEPT_ADVISED) {
        disable(0);
    }
}

/// While memory is short, a block of this size gives its pages back as it is freed. The allocator
/// would keep them for a while, and a buffer that doubles leaves as much again behind.
const THRIFTY_BYTES: usize = 64 << 10;
static IS_THRIFTY: AtomicBool = AtomicBool::new(false);

pub fn set_thrifty(is_thrifty: bool) {
    if IS_THRIFTY.load(Relaxed) != is_thrifty {
        IS_THRIFTY.store(is_thrifty, Relaxed);
    }
}

#[inline(always)]
fn is_discarded(size: usize) -> bool {
    size >= THRIFTY_BYTES && IS_THRIFTY.load(Relaxed)
}

struct Allocator;

#[inline(always)]
fn is_mapped(size: usize, layout: Layout) -> bool {
    size >= MAPPED_BYTES && layout.align() <= MAPPED_ALIGNMENT
}

/// Whether any block of this size is aligned enough. Asking mimalloc for an alignment makes it add
/// that to the size, which often means the next larger block.
#[inline(always)]
fn is_plain(layout: Layout) -> bool {
    layout.align() <= size_of::<usize>()
}

fn or_null(mapping: *mut c_void) -> *mut u8 {
    if mapping == libc::MAP_FAILED {
        null_mut()
    } else {
        mapping.cast()
    }
}

#[cold]
fn map(len: usize) -> *mut u8 {
    let protection = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    // SAFETY: a new anonymous mapping, placed by the kernel, overlaps nothing.
    or_null(unsafe { libc::mmap(null_mut(), len, protection, flags, -1, 0) })
}

// SAFETY: a block's layout decides where it comes from, and so where it goes back to. Mappings are
// aligned, zeroed and as long as was asked.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout) {
            return map(layout.size());
        }
        // SAFETY: as the caller promised.
        unsafe {
            match is_plain(layout) {
                true => mi_malloc(layout.size()).cast(),
                false => MiMalloc.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if is_mapped(layout.size(), layout) {
            return map(layout.size());
        }
        // SAFETY: as the caller promised.
        unsafe {
            match is_plain(layout) {
                true => mi_zalloc(layout.size()).cast(),
                false => MiMalloc.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: the block was made with this layout.
        unsafe {
            if is_mapped(layout.size(), layout) {
                libc::munmap(block.cast(), layout.size());
            } else {
                if is_discarded(layout.size()) {
                    keyloom_shard::discard_range(block, layout.size());
                }
                MiMalloc.dealloc(block, layout);
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        let old_size = layout.size();
        // SAFETY: the block was made with this layout, and the caller vouches for the new size.
        unsafe {
            match (is_mapped(old_size, layout), is_mapped(size, layout)) {
                (false, false) if !is_discarded(old_size) => match is_plain(layout) {
                    true => mi_realloc(block.cast(), size).cast(),
                    false => MiMalloc.realloc(block, layout, size),
                },
                (true, true) => or_null(libc::mremap(
                    block.cast(),
                    old_size,
                    size,
                    libc::MREMAP_MAYMOVE,
                )),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, old_size.min(size));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// What has been free for the purge delay.
    Light,
    Thorough,
}

/// Returns this thread's unused memory to the kernel.
pub fn release_unused(effort: Effort) {
    // SAFETY: the allocator may be asked to collect at any time, from any thread.
    unsafe { mi_collect(effort == Effort::Thorough) };
}

/// mimalloc's statistics, in its own words.
pub fn report() -> Vec<u8> {
    unsafe extern "C" fn append(text: *const std::ffi::c_char, report: *mut c_void) {
        // SAFETY: the text ends in a zero, and `report` is the vector below.
        unsafe { (*report.cast::<Vec<u8>>()).extend(std::ffi::CStr::from_ptr(text).to_bytes()) };
    }
    let mut report = Vec::<u8>::new();
    // SAFETY: it calls `append` only before it returns, and on this thread.
    unsafe { libmimalloc_sys::mi_stats_print_out(Some(append), (&raw mut report).cast()) };
    report
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_block_keeps_its_bytes_as_it_moves_between_the_heap_and_a_mapping() {
        let mut bytes = b"start".to_vec();
        for len in [1 << 20, 9 << 20, 40 << 20, 8 << 20, 100] {
            bytes.resize(len, 7);
            bytes.shrink_to_fit();
            assert_eq!((&bytes[..5], bytes[len - 1]), (&b"start"[..], 7));
        }
    }

    #[test]
    fn small_blocks_come_in_steps_of_eight_bytes_and_keep_a_stated_alignment() {
        // SAFETY: it only computes a size.
        assert_eq!(unsafe { libmimalloc_sys::mi_good_size(34) }, 40);
        let blocks = Vec::from_iter((0..100).map(|_| Box::new([0_u128; 3])));
        assert!(blocks.iter().all(|it| it.as_ptr().addr() % 16 == 0));
    }

    #[test]
    fn the_option_that_is_set_by_number_is_the_one_that_defaults_to_a_second() {
        // SAFETY: nothing sets options in tests.
        let delay_ms = unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) };
        assert_eq!(delay_ms, 1000);
    }
}
