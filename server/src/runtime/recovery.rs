//! Bringing the data back at the start: from the append-only file, or else from the snapshot.

use std::sync::Arc;

use crate::base::process;
use crate::features::{aof, snapshot};
use crate::order::Order;
use crate::state::{State, Stop};

/// Call it before the first client connects. `on_ready` is called once the data is there.
pub fn recover(
    state: &Arc<State>,
    order: &Arc<Order>,
    writer: &Arc<aof::Writer>,
    on_ready: impl FnOnce() + Send + 'static,
) -> Result<(), String> {
    let mut keeper = aof::Keeper::new(writer.clone())?;
    let has_files = keeper.has_files();
    let path = snapshot::find(state).filter(|_| !has_files);
    let is_empty = !has_files && path.is_none();
    state.saves.set_loading(true);
    let (owned, order) = (state.clone(), order.clone());
    let load = move || {
        if let Some(path) = path {
            snapshot::restore(&owned, &order, &path)
                .map_err(|damage| format!("cannot load {} {damage}", path.display()))?;
        }
        keeper.recover()?;
        process::spawn("aof-keeper".into(), move || keeper.keep_for_ever())?;
        owned.saves.set_loading(false);
        on_ready();
        Ok(())
    };
    if is_empty {
        return load();
    }
    let state = state.clone();
    process::spawn("loader".into(), move || {
        if let Err(reason) = load() {
            state.lifecycle.ask(Stop::Fatal(reason));
        }
    })
}
