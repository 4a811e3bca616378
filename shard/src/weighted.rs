//! Drawing one of several things by weight.

/// `None` if no item has any weight.
pub fn draw<T>(
    mut items: impl Iterator<Item = T> + Clone,
    weight: impl Fn(&T) -> usize,
    rng: &mut fastrand::Rng,
) -> Option<T> {
    let total: usize = items.clone().map(|item| weight(&item)).sum();
    let (drawn, mut passed) = (rng.usize(..total.max(1)), 0);
    items.find(|item| {
        passed += weight(item);
        passed > drawn
    })
}
