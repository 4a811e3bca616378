//! This process: its threads, and what the kernel says of it.

/// Zero where `/proc` is not mounted.
pub fn resident_bytes() -> u64 {
    let statm = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = statm.split(' ').nth(1).and_then(|pages| pages.parse().ok());
    pages.unwrap_or(0) * rustix::param::page_size() as u64
}

/// Seconds of processor time: in the process's own code, and in the kernel.
pub fn cpu_seconds() -> (f64, f64) {
    // SAFETY: `rusage` is plain integers, for which zero is valid, and the call only fills it in.
    let usage = unsafe {
        let mut usage = std::mem::zeroed::<libc::rusage>();
        libc::getrusage(libc::RUSAGE_SELF, &mut usage);
        usage
    };
    let seconds = |time: libc::timeval| time.tv_sec as f64 + time.tv_usec as f64 / 1e6;
    (seconds(usage.ru_utime), seconds(usage.ru_stime))
}

/// The processor time that the calling thread has had.
pub fn thread_cpu_time() -> std::time::Duration {
    let time = rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime);
    time.try_into().unwrap_or_default()
}

pub fn system_memory_bytes() -> u64 {
    let system = rustix::system::sysinfo();
    system.totalram * u64::from(system.mem_unit)
}

pub fn operating_system() -> String {
    let uname = rustix::system::uname();
    [uname.sysname(), uname.release(), uname.machine()]
        .map(|part| part.to_string_lossy())
        .join(" ")
}

/// A thread that the server cannot do without: if it panics, the process ends.
pub fn spawn(name: String, body: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let guarded = || {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(body)).is_err() {
            std::process::abort();
        }
    };
    let spawned = std::thread::Builder::new()
        .name(name)
        .stack_size(8 << 20)
        .spawn(guarded);
    spawned
        .map(drop)
        .map_err(|error| format!("cannot start a thread: {error}"))
}
