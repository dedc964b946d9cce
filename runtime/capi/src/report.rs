//! Errors and the log

// Every exported function runs inside `call`, which stops panics and keeps the thread's last error.
// Messages are held until the thread's outermost call is over, so the log callback runs with no
// lock held and may itself call the library.

use std::cell::{Cell, RefCell};
use std::ffi::{CString, c_char};
use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, Once, PoisonError};

use tilebind::{Error, ResourceTile, Result, vk};
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Level, Metadata};

use crate::base::*;
use crate::edge::{Growable, In, Out, UserData, c_text};
use crate::types::TILEBIND_DUPLICATE;

/// No call on this thread has failed.
pub const TILEBIND_ERROR_NONE: u32 = 0;
/// A failure with no further fields. Treat a kind that you do not know like this one.
pub const TILEBIND_ERROR_OTHER: u32 = 1;
/// `Value` is above `Limit`.
pub const TILEBIND_ERROR_OUT_OF_RANGE: u32 = 2;
/// `Value` must equal `Limit`.
pub const TILEBIND_ERROR_MISMATCH: u32 = 3;
/// `Value` must be a multiple of `Limit`.
pub const TILEBIND_ERROR_MISALIGNED: u32 = 4;
/// Both of `Tiles` are inside the render area.
pub const TILEBIND_ERROR_DUPLICATE_IN_RENDER_AREA: u32 = 5;
/// The render area holds `Value` stale tiles under the manual policy, from `Tiles.First` on.
pub const TILEBIND_ERROR_STALE_TILES: u32 = 6;
/// `Tiles.First` holds data that was written through an incompatible mapping.
pub const TILEBIND_ERROR_INCOMPATIBLE_READ: u32 = 7;
/// `Tiles.First` was rendered through a mapping that is gone.
pub const TILEBIND_ERROR_RENDERED_MAPPING_GONE: u32 = 8;
/// `Tiles.First` is in use by a prepared command buffer that was not submitted.
pub const TILEBIND_ERROR_NOT_SUBMITTED: u32 = 9;
/// Vulkan failed with `VulkanResult`.
pub const TILEBIND_ERROR_VULKAN: u32 = 10;

/// A failure, for code to act on. Fields that its kind does not name are zero.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct TILEBIND_ERROR_INFO {
    StructSize: u32,
    Result: TILEBIND_RESULT,
    /// One `TILEBIND_ERROR_` value.
    Kind: u32,
    VulkanResult: vk::Result,
    Value: u64,
    Limit: u64,
    Tiles: TILEBIND_DUPLICATE,
}

// SAFETY: it is `repr(C)`, starts with its size and holds only integers.
unsafe impl Growable for TILEBIND_ERROR_INFO {}

/// A call failed, or something could not be freed.
pub const TILEBIND_LOG_ERROR: u32 = 1;
/// A hazard, or a message from the layers or the driver of a headless device.
pub const TILEBIND_LOG_WARNING: u32 = 2;
/// Anything else, such as a driver workaround that is in use.
pub const TILEBIND_LOG_INFO: u32 = 3;

/// Gets a message in UTF-8, valid until it returns. It may run on several threads at once. No lock
/// of the library is held, so it may call the library; what those calls would log is dropped.
pub type TILEBIND_LOG_CALLBACK =
    Option<extern "C" fn(pUserData: UserData, Level: u32, pMessage: In<c_char>)>;

/// Why the last call that failed on this thread did so, in UTF-8; "" if none has. The text is valid
/// until the next failure on this thread. Its wording may change.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetLastErrorMessage() -> In<c_char> {
    let text = LAST.try_with(|last| In::lend(&last.borrow().1));
    text.unwrap_or(In::lend(c""))
}

/// The same failure as numbers. If this call fails, the last error stays as it is.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindGetLastError(pInfo: Out<TILEBIND_ERROR_INFO>) -> TILEBIND_RESULT {
    let info = LAST.try_with(|last| last.borrow().0).unwrap_or_default();
    let result = pInfo.set_grown("pInfo", info);
    result.map_or_else(|error| error.hresult(), |()| TILEBIND_S_OK)
}

/// Sets the process's log callback; NULL for none. Calls that are under way on other threads may
/// still reach the old one.
#[unsafe(no_mangle)]
pub extern "C" fn tilebindSetLogCallback(pfnCallback: TILEBIND_LOG_CALLBACK, pUserData: UserData) {
    static LISTEN: Once = Once::new();
    // This fails only where Rust code in the same binary has a subscriber, which then gets the events.
    LISTEN.call_once(|| drop(tracing::subscriber::set_global_default(Listener)));
    *LOG.lock().unwrap_or_else(PoisonError::into_inner) = Some((pfnCallback, pUserData));
}

static LOG: Mutex<Option<(TILEBIND_LOG_CALLBACK, UserData)>> = Mutex::new(None);

thread_local! {
    static LAST: RefCell<(TILEBIND_ERROR_INFO, CString)> = RefCell::default();
    static HELD: RefCell<Vec<(u32, CString)>> = const { RefCell::new(Vec::new()) };
    static IN_CALL: Cell<bool> = const { Cell::new(false) };
    static IN_CALLBACK: Cell<bool> = const { Cell::new(false) };
}

/// Runs the body of an exported function.
pub(crate) fn call<F: FnOnce() -> Result<()>>(body: F) -> TILEBIND_RESULT {
    let nested = IN_CALL.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(body));
    IN_CALL.set(nested);
    if !nested {
        let held = HELD.try_with(RefCell::take).unwrap_or_default();
        held.into_iter().for_each(|(level, text)| log(level, text));
    }
    match outcome {
        Ok(Ok(())) => TILEBIND_S_OK,
        Ok(Err(error)) => fail(std::any::type_name::<F>(), Some(&error)),
        Err(_) => fail(std::any::type_name::<F>(), None),
    }
}

/// Reports `error`, or a panic, in the closure whose type has this `path`.
#[cold]
fn fail(path: &str, error: Option<&Error>) -> TILEBIND_RESULT {
    let function = path.rsplit("::").find(|part| part.starts_with("tilebind"));
    let reason = error.map_or("an internal error".to_owned(), Error::to_string);
    let text = c_text(&format!("{}: {reason}", function.unwrap_or("tilebind")));
    let info = describe(error);
    // The callback comes first, since its own calls may fail too.
    log(TILEBIND_LOG_ERROR, text.clone());
    let _ = LAST.try_with(|last| last.replace((info, text)));
    info.Result
}

fn describe(error: Option<&Error>) -> TILEBIND_ERROR_INFO {
    let mut info = TILEBIND_ERROR_INFO {
        Result: error.map_or(TILEBIND_E_UNEXPECTED, Error::hresult),
        ..Default::default()
    };
    let mut at = |kind: u32, tile: &ResourceTile, value: usize| {
        info.Tiles.First = tile.into();
        (kind, value as u64, 0)
    };
    (info.Kind, info.Value, info.Limit) = match error {
        Some(&Error::OutOfRange { value, limit, .. }) => {
            (TILEBIND_ERROR_OUT_OF_RANGE, value, limit)
        }
        Some(&Error::Mismatch {
            value, expected, ..
        }) => (TILEBIND_ERROR_MISMATCH, value, expected),
        Some(&Error::Misaligned {
            value, multiple, ..
        }) => (TILEBIND_ERROR_MISALIGNED, value, multiple),
        Some(Error::StaleTiles { first, count }) => at(TILEBIND_ERROR_STALE_TILES, first, *count),
        Some(Error::IncompatibleRead { tile, .. }) => at(TILEBIND_ERROR_INCOMPATIBLE_READ, tile, 0),
        Some(Error::RenderedMappingGone { tile }) => {
            at(TILEBIND_ERROR_RENDERED_MAPPING_GONE, tile, 0)
        }
        Some(Error::NotSubmitted { tile }) => at(TILEBIND_ERROR_NOT_SUBMITTED, tile, 0),
        Some(Error::DuplicateInRenderArea(duplicate)) => {
            info.Tiles = (&**duplicate).into();
            (TILEBIND_ERROR_DUPLICATE_IN_RENDER_AREA, 0, 0)
        }
        Some(&Error::Vulkan(result)) => {
            info.VulkanResult = result;
            (TILEBIND_ERROR_VULKAN, 0, 0)
        }
        _ => (TILEBIND_ERROR_OTHER, 0, 0),
    };
    info
}

fn log(level: u32, text: CString) {
    let listener = *LOG.lock().unwrap_or_else(PoisonError::into_inner);
    let Some((Some(callback), data)) = listener.filter(|_| !IN_CALLBACK.get()) else {
        return;
    };
    if IN_CALL.get() {
        let _ = HELD.try_with(|held| held.borrow_mut().push((level, text)));
    } else {
        IN_CALLBACK.set(true);
        callback(data, level, In::lend(&text));
        IN_CALLBACK.set(false);
    }
}

/// Passes the runtime's `tracing` events to the log, and ignores its spans.
struct Listener;

impl tracing::Subscriber for Listener {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event() && *metadata.level() <= Level::DEBUG
    }

    fn event(&self, event: &Event<'_>) {
        let mut text = String::new();
        event.record(
            &mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
                let _ = match field.name() {
                    "message" => write!(text, "{value:?}"),
                    name => write!(text, " [{name}: {value:?}]"),
                };
            },
        );
        let level = match *event.metadata().level() {
            Level::ERROR => TILEBIND_LOG_ERROR,
            Level::WARN => TILEBIND_LOG_WARNING,
            _ => TILEBIND_LOG_INFO,
        };
        log(level, c_text(&text));
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}
