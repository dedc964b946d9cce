//! Samples, their medians, and the two forms of output.

use std::time::{Duration, Instant};

use tilebind_tests::spy::{self, Call};

/// One timed run.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub wall: Duration,
    pub own_cpu: Duration,
    pub bind_calls: usize,
    pub bind_entries: usize,
}

impl Sample {
    /// Times `body`, and counts its binds at the Vulkan entry point.
    pub fn of(body: impl FnOnce()) -> Self {
        spy::take();
        let start = Instant::now();
        let own_cpu = spy::own_cpu(body);
        let mut sample = Self {
            wall: start.elapsed(),
            own_cpu,
            ..Self::default()
        };
        for call in spy::take() {
            if let Call::Bind { entries, .. } = call {
                sample.bind_calls += 1;
                sample.bind_entries += entries.len();
            }
        }
        sample
    }
}

/// A workload against its floor. Times are medians, in milliseconds.
#[derive(Clone, Debug)]
pub struct Row {
    pub workload: String,
    pub bind_calls: usize,
    pub bind_entries: usize,
    pub wall_ms: f64,
    pub floor_ms: f64,
    /// The median of each run's time over that of the floor's run next to it.
    pub ratio: f64,
    pub own_cpu_ms: f64,
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

impl Row {
    /// Runs `ours` and `floor` in alternation, after one pair that warms them up.
    pub fn measure(
        workload: &str,
        pairs: usize,
        mut ours: impl FnMut() -> Sample,
        mut floor: impl FnMut() -> Sample,
    ) -> Self {
        eprintln!("measuring {workload}");
        let pair = |index: usize| match index % 2 {
            0 => (ours(), floor()),
            _ => {
                let floor = floor();
                (ours(), floor)
            }
        };
        let pairs: Vec<(Sample, Sample)> = (0..=pairs).map(pair).collect();
        let timed = || pairs[1..].iter();
        Self {
            workload: workload.to_owned(),
            bind_calls: timed().map(|pair| pair.0.bind_calls).max().unwrap_or(0),
            bind_entries: timed().map(|pair| pair.0.bind_entries).max().unwrap_or(0),
            wall_ms: median(timed().map(|pair| milliseconds(pair.0.wall))),
            floor_ms: median(timed().map(|pair| milliseconds(pair.1.wall))),
            ratio: median(timed().map(|pair| pair.0.wall.div_duration_f64(pair.1.wall))),
            own_cpu_ms: median(timed().map(|pair| milliseconds(pair.0.own_cpu))),
        }
    }
}

pub fn table(rows: &[Row]) -> String {
    let mut text = format!(
        "{:<22} {:>10} {:>8} {:>9} {:>9} {:>6} {:>11}\n",
        "workload", "bind calls", "entries", "wall ms", "floor ms", "ratio", "own CPU ms"
    );
    for Row {
        workload,
        bind_calls,
        bind_entries,
        wall_ms,
        floor_ms,
        ratio,
        own_cpu_ms,
    } in rows
    {
        text += &format!(
            "{workload:<22} {bind_calls:>10} {bind_entries:>8} {wall_ms:>9.3} {floor_ms:>9.3} {ratio:>6.2} {own_cpu_ms:>11.3}\n"
        );
    }
    text
}

pub fn json(rows: &[Row]) -> serde_json::Value {
    let object = |row: &Row| {
        serde_json::json!({
            "workload": row.workload,
            "bind_calls": row.bind_calls,
            "bind_entries": row.bind_entries,
            "wall_ms": row.wall_ms,
            "floor_ms": row.floor_ms,
            "ratio": row.ratio,
            "own_cpu_ms": row.own_cpu_ms,
        })
    };
    rows.iter().map(object).collect()
}
