//! Shows on a terminal that long work goes on, where its steps cannot be counted.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

const REDRAW_EVERY: Duration = Duration::from_millis(150);

/// `describe` is asked again for each redraw.
pub fn show_while<T>(describe: impl Fn() -> String + Sync, work: impl FnOnce() -> T) -> T {
    let style = ProgressStyle::with_template("{spinner} {msg}, {elapsed}");
    let bar =
        ProgressBar::new_spinner().with_style(style.unwrap_or(ProgressStyle::default_spinner()));
    let redraw = || {
        bar.set_message(describe());
        bar.tick();
    };
    let result = repeat_while(REDRAW_EVERY, redraw, work);
    bar.finish_and_clear();
    result
}

/// Calls `tick` on another thread after each `period`, until `work` is done.
pub fn repeat_while<T>(period: Duration, tick: impl Fn() + Send, work: impl FnOnce() -> T) -> T {
    let (done, is_done) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while is_done.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                tick();
            }
        });
        let _ends_the_ticks = done;
        work()
    })
}
