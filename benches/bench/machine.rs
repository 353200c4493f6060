//! What the machine did during a run, so that a bad run explains itself.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::report::Report;
use crate::support::Rig;

const SAMPLE_EVERY: Duration = Duration::from_millis(250);
const SAMPLES_A_SECOND: usize = 4;

/// All cores' ticks since the machine started.
#[derive(Clone, Copy)]
struct Ticks {
    all: f64,
    idle: f64,
    /// The host gave this time to other machines.
    stolen: f64,
}

impl Ticks {
    fn now() -> Self {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let ticks: Vec<f64> =
            stat.split_whitespace().skip(1).take(8).map(|it| it.parse().unwrap()).collect();
        Self { all: ticks.iter().sum(), idle: ticks[3] + ticks[4], stolen: ticks[7] }
    }
}

/// In percent, from the first sample to the last.
fn share(samples: &[Ticks], part: fn(&Ticks) -> f64) -> f64 {
    let (first, last) = (&samples[0], &samples[samples.len() - 1]);
    100.0 * (part(last) - part(first)) / (last.all - first.all)
}

pub struct Watch {
    stop: Sender<()>,
    sampler: JoinHandle<(Vec<Ticks>, Duration)>,
}

impl Watch {
    /// The fsyncs are of a small file beside the log, so the relay's runs have them too.
    pub fn start(rig: &Rig) -> Self {
        let file = File::create(rig.path("fsync-probe")).unwrap();
        let (stop, stopped) = channel();
        let sampler = std::thread::spawn(move || {
            let mut samples = vec![Ticks::now()];
            let mut longest_fsync = Duration::ZERO;
            while stopped.recv_timeout(SAMPLE_EVERY) == Err(RecvTimeoutError::Timeout) {
                let started = Instant::now();
                file.write_all_at(b"x", 0).and_then(|()| file.sync_data()).unwrap();
                longest_fsync = longest_fsync.max(started.elapsed());
                samples.push(Ticks::now());
            }
            (samples, longest_fsync)
        });
        Self { stop, sampler }
    }

    pub fn finish(self, scenario: &'static str, sender: &str, report: &mut Report) {
        drop(self.stop);
        let (samples, longest_fsync) = self.sampler.join().unwrap();
        let seconds = samples.windows(samples.len().min(SAMPLES_A_SECOND + 1));
        let worst = seconds.map(|second| share(second, |it| it.stolen)).fold(0.0, f64::max);
        for (measure, value) in [
            ("machine idle, %", share(&samples, |it| it.idle)),
            ("stolen time, %", share(&samples, |it| it.stolen)),
            ("stolen time in the worst second, %", worst),
            ("longest fsync, ms", longest_fsync.as_secs_f64() * 1e3),
        ] {
            report.add(scenario, &format!("{sender}: {measure}"), value);
        }
    }
}
