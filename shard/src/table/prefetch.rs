/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline(always)]
pub fn prefetch<T>(address: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint that never faults, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: a prefetch is a hint that never faults.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let _ = address;
}

/// Yields `items`, having started to load the memory of each some items earlier.
pub fn prefetching<I: Iterator + Clone>(
    items: I,
    address_of: impl Fn(I::Item) -> *const u8,
) -> impl Iterator<Item = I::Item> {
    /// About as many misses as a core can have under way.
    const LEAD: usize = 16;
    /// A short member can straddle two cache lines.
    const REACH_BYTES: usize = 31;
    let mut ahead = items.clone().skip(LEAD).map(address_of);
    items.inspect(move |_| {
        if let Some(address) = ahead.next() {
            prefetch(address);
            prefetch(address.wrapping_add(REACH_BYTES));
        }
    })
}
