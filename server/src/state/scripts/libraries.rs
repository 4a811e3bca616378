//! Function libraries by name, and their functions by theirs.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use keyloom_script::{Function, Library};

use super::Profile;
use crate::base::{Error, Result};

pub struct Loaded {
    pub library: Library,
    pub profile: Profile,
}

#[derive(Clone)]
pub struct Callable {
    pub owner: Arc<Loaded>,
    index: usize,
}

impl Callable {
    pub fn function(&self) -> &Function {
        &self.owner.library.functions[self.index]
    }
}

/// What becomes of the libraries that are there already.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Restore {
    /// A name that is taken is an error.
    Append,
    Replace,
    Flush,
}

#[derive(Default, Clone)]
pub struct Libraries {
    by_name: BTreeMap<String, Arc<Loaded>>,
    /// By name in lower case.
    functions: HashMap<Vec<u8>, Callable>,
}

impl Libraries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Library> + Clone {
        self.by_name.values().map(|loaded| &loaded.library)
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn source_bytes(&self) -> usize {
        self.iter().map(|library| library.source.len()).sum()
    }

    pub fn function(&self, name: &[u8]) -> Option<Callable> {
        let exact = self.functions.get(name);
        exact
            .or_else(|| self.functions.get(&name.to_ascii_lowercase()))
            .cloned()
    }

    pub fn remove(&mut self, name: &str) -> Option<Arc<Loaded>> {
        let removed = self.by_name.remove(name)?;
        for function in &removed.library.functions {
            self.functions
                .remove(function.name.to_ascii_lowercase().as_bytes());
        }
        Some(removed)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub fn add(&mut self, owner: Arc<Loaded>) -> Result {
        if self.contains(&owner.library.name) {
            return Err(Error::LibraryExists(owner.library.name.clone()));
        }
        for (index, function) in owner.library.functions.iter().enumerate() {
            let callable = Callable {
                owner: owner.clone(),
                index,
            };
            if self
                .functions
                .insert(function.name.to_ascii_lowercase().into(), callable)
                .is_some()
            {
                return Err(Error::FunctionExists(function.name.clone()));
            }
        }
        self.by_name.insert(owner.library.name.clone(), owner);
        Ok(())
    }
}
