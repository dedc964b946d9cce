//! The settings, and what they do to a message on its way out.

use std::fs::{File, OpenOptions};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};

use ash::vk::DebugUtilsMessageSeverityFlagsEXT as Severity;

use super::Validation;
use super::finding::{Fault, Finding};
use crate::loader::Layer;
use crate::loader::messages::Messenger;
use crate::loader::settings::{Setting, Settings};

const MUTE: &str = "message_id_filter";
const LIMIT: &str = "duplicate_message_limit";
const LOG: &str = "log_filename";
const ABORT: &str = "abort_on_error";

pub const SETTINGS: &[Setting] = &[
    Setting {
        name: MUTE,
        list: true,
    },
    Setting {
        name: LIMIT,
        list: false,
    },
    Setting {
        name: LOG,
        list: false,
    },
    Setting {
        name: ABORT,
        list: false,
    },
];

pub struct Reporter {
    muted: Vec<Fault>,
    /// 0 for none.
    limit: u64,
    counts: [AtomicU64; Fault::ALL.len()],
    log: Option<File>,
    abort: bool,
}

impl Reporter {
    pub fn new(settings: &mut Settings) -> Self {
        let mut muted = Vec::new();
        for id in settings.list(MUTE) {
            match Fault::ALL
                .iter()
                .find(|fault| fault.id().eq_ignore_ascii_case(&id))
            {
                Some(&fault) => muted.push(fault),
                None => {
                    let ids: Vec<_> = Fault::ALL.iter().map(|fault| fault.id()).collect();
                    settings.reject(MUTE, &id, &format!("any of {}", ids.join(", ")));
                }
            }
        }
        let log = settings.text(LOG).map(str::to_owned).and_then(|path| {
            // Appending lets several instances and processes share a log.
            let file = OpenOptions::new().create(true).append(true).open(&path);
            let complain =
                |error| settings.complain(format!("{LOG}: cannot open {path:?}: {error}"));
            file.map_err(complain).ok()
        });
        Self {
            muted,
            limit: settings.number(LIMIT).unwrap_or(0),
            counts: Default::default(),
            log,
            abort: settings.flag(ABORT).unwrap_or(false),
        }
    }

    /// The caller must hold no lock.
    pub fn report(&self, messenger: &Messenger, finding: &Finding) {
        let count = self.counts[finding.fault as usize].fetch_add(1, Ordering::Relaxed) + 1;
        if self.muted.contains(&finding.fault) || self.limit != 0 && count > self.limit {
            return;
        }
        let mut message = finding.message();
        if count == self.limit {
            message.text += &format!(" This id has reached its {LIMIT} and is now muted.");
        }
        let line = message.line(Validation::NAME);
        // There is nowhere left to report a closed stderr.
        let complain = |text: &str| drop(std::io::stderr().write_all(text.as_bytes()));
        if let Some(Err(error)) = self
            .log
            .as_ref()
            .map(|mut log| log.write_all(line.as_bytes()))
        {
            complain(&format!(
                "{}: cannot write to {LOG}: {error}\n",
                Validation::NAME
            ));
        }
        messenger.send(&message);
        if self.abort && message.severity == Severity::ERROR {
            complain(&format!(
                "{}: aborting at {}, as {ABORT} asks\n",
                Validation::NAME,
                message.id
            ));
            std::process::abort();
        }
    }
}
