//! Copy-on-write for the nodes of a collection. Unlike a plain `Arc`, it costs no count, allocation
//! or indirection until the node is first shared.

use std::ops::Deref;
use std::sync::Arc;

/// What a [`Shareable`] holds.
pub trait Block: Default {
    /// A copy with the same spare room, so that its owner's count of bytes stays right.
    fn duplicate(&self) -> Self;
}

impl<T: Clone> Block for Vec<T> {
    fn duplicate(&self) -> Self {
        let mut copy = Vec::with_capacity(self.capacity());
        copy.extend_from_slice(self);
        copy
    }
}

#[derive(Debug)]
pub enum Shareable<T> {
    Own(T),
    Shared(Arc<T>),
}

impl<T: Block> Shareable<T> {
    /// What sharing one takes: the second owner, and the `Arc` with its two counts.
    pub const SHARING_BYTES: usize = size_of::<Self>() + size_of::<(T, [usize; 2])>();

    /// A second owner of the same block.
    pub fn share(&mut self) -> Self {
        let shared = match self {
            Self::Own(block) => Arc::new(std::mem::take(block)),
            Self::Shared(shared) => return Self::Shared(shared.clone()),
        };
        *self = Self::Shared(shared.clone());
        Self::Shared(shared)
    }

    /// Whether a change would copy the block.
    #[inline]
    pub fn has_other_owner(&self) -> bool {
        matches!(self, Self::Shared(shared) if Arc::strong_count(shared) > 1)
    }

    #[inline]
    pub fn to_mut(&mut self) -> &mut T {
        if let Self::Shared(_) = self {
            self.unshare();
        }
        match self {
            Self::Own(block) => block,
            Self::Shared(_) => unreachable!("unshared above"),
        }
    }

    #[cold]
    fn unshare(&mut self) {
        *self = Self::Own(std::mem::take(self).into_owned());
    }

    pub fn into_owned(self) -> T {
        match self {
            Self::Own(block) => block,
            Self::Shared(shared) => Arc::try_unwrap(shared).unwrap_or_else(|held| held.duplicate()),
        }
    }
}

impl<T> From<T> for Shareable<T> {
    #[inline]
    fn from(block: T) -> Self {
        Self::Own(block)
    }
}

impl<T: Default> Default for Shareable<T> {
    fn default() -> Self {
        Self::Own(T::default())
    }
}

/// A clone shares nothing, since each key is counted as owning all of its value.
impl<T: Block> Clone for Shareable<T> {
    fn clone(&self) -> Self {
        Self::Own(self.duplicate())
    }
}

impl<T> Deref for Shareable<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self {
            Self::Own(block) => block,
            Self::Shared(shared) => shared,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_copies_the_block_only_while_it_has_another_owner() {
        let mut live = Shareable::from(Vec::<u8>::with_capacity(100));
        let address = live.as_ptr();
        drop(live.share());
        live.to_mut().push(1);
        assert_eq!(live.as_ptr(), address);

        let other = live.share();
        live.to_mut().push(2);
        assert_eq!((&other[..], other.as_ptr()), (&[1][..], address));
        assert_eq!((&live[..], live.capacity()), (&[1, 2][..], 100));
    }
}
