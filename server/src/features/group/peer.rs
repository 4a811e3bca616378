//! A Sentinel or another member, and the thread that asks it. Each has a thread of its own, so one
//! that is silent, or whose name is slow to resolve, delays no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use keyloom_protocol::Frame;
use parking_lot::{Condvar, Mutex};

use crate::base::process;
use crate::config::{HostPort, Settings};
use crate::features::outbound::{Line, Outcome};
use crate::state::State;

const PERIOD: Duration = Duration::from_millis(200);
/// An answer to an older question counts as none. It is also for how long a peer is asked after
/// someone last looked.
const FRESH: Duration = Duration::from_millis(1500);

pub trait Report: Clone + Send + 'static {
    fn ask(line: &mut Line, settings: &Settings) -> Outcome<Self>;
}

/// Something to tell a Sentinel.
#[derive(Clone, Copy)]
pub enum Request {
    FailOver,
    Register,
}

pub struct Peer<R> {
    pub address: HostPort,
    shared: Mutex<Shared<R>>,
    is_wanted: Condvar,
}

struct Shared<R> {
    /// With the time of asking.
    report: Option<(Instant, R)>,
    looked_at: Option<Instant>,
    request: Option<Request>,
}

impl<R: Report> Peer<R> {
    pub fn watch(address: &HostPort, state: &Arc<State>) -> Outcome<Arc<Self>> {
        let peer = Arc::new(Self {
            address: address.clone(),
            shared: Mutex::new(Shared {
                report: None,
                looked_at: None,
                request: None,
            }),
            is_wanted: Condvar::new(),
        });
        let (asked, state) = (peer.clone(), state.clone());
        process::spawn("group-peer".into(), move || asked.ask_for_ever(&state))?;
        Ok(peer)
    }

    pub fn latest(&self, since: Instant) -> Option<R> {
        let shared = &mut *self.shared.lock();
        shared.looked_at = Some(Instant::now());
        self.is_wanted.notify_one();
        let (asked_at, report) = shared.report.as_ref()?;
        (*asked_at >= since && asked_at.elapsed() < FRESH).then(|| report.clone())
    }

    /// It is sent once, before the next question.
    pub fn request(&self, request: Request) {
        self.shared.lock().request = Some(request);
    }

    fn ask_for_ever(&self, state: &State) {
        let (mut line, mut last_error) = (None, String::new());
        loop {
            let mut shared = self.shared.lock();
            while shared.looked_at.is_none_or(|at| at.elapsed() > FRESH) {
                line = None;
                self.is_wanted.wait(&mut shared);
            }
            let request = shared.request.take();
            drop(shared);
            let outcome = self.exchange(&mut line, request, &state.settings.current());
            if let Err(error) = &outcome {
                if *error != last_error {
                    tracing::warn!(peer = %self.address, "No word from one of the group: {error}");
                }
                (line, last_error) = (None, error.clone());
            }
            let mut shared = self.shared.lock();
            shared.report = outcome.ok();
            // One that was made meanwhile rests on the report from before this one.
            shared.request.take_if(|_| request.is_some());
            drop(shared);
            std::thread::sleep(PERIOD);
        }
    }

    fn exchange(
        &self,
        line: &mut Option<Line>,
        request: Option<Request>,
        settings: &Settings,
    ) -> Outcome<(Instant, R)> {
        let line = match line {
            Some(line) => line,
            None => line.insert(Line::open(&self.address, settings)?),
        };
        match request {
            Some(Request::FailOver) => {
                _ = line.ask(&["SENTINEL", "FAILOVER", &settings.group.name])?
            }
            Some(Request::Register) => {
                register(line, settings)?;
                tracing::info!(sentinel = %self.address, "A Sentinel now watches this server");
            }
            None => {}
        }
        Ok((Instant::now(), R::ask(line, settings)?))
    }
}

/// All of it goes in one write, so that no Sentinel is left watching without the password.
fn register(line: &mut Line, settings: &Settings) -> Outcome {
    let (group, replication) = (&settings.group, &settings.replication);
    let [port, quorum] = [
        settings.announced_port().into(),
        group.sentinels.len() / 2 + 1,
    ]
    .map(|it| it.to_string());
    let login = [
        ("auth-user", &replication.primary_user),
        ("auth-pass", &replication.primary_password),
    ];
    let mut set = vec!["SENTINEL", "SET", &group.name, "quorum", &quorum];
    set.extend(
        login
            .iter()
            .filter(|(_, value)| !value.is_empty())
            .flat_map(|(name, value)| [*name, value]),
    );
    set.extend(group.sentinel_options.split_ascii_whitespace());
    line.send(&[
        &["SENTINEL", "REMOVE", &group.name],
        &[
            "SENTINEL",
            "MONITOR",
            &group.name,
            &replication.announced_host,
            &port,
            &quorum,
        ],
        &set,
    ])?;
    match [line.read()?, line.read()?, line.read()?] {
        [_, Frame::Error(error), _] | [_, _, Frame::Error(error)] => Err(format!(
            "it will not watch this server: {}",
            error.escape_debug()
        )),
        _ => Ok(()),
    }
}
