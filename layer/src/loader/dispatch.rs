//! From a dispatchable handle to a layer's state, and from each hook to the function beneath it.

use std::collections::HashMap;
use std::ffi::{CStr, CString};

use ash::vk::{self, Handle};

use super::ffi::{Failure, guard};
use super::links::Links;
use super::util::FastMap;
use super::{Device, Instance, Layer};

/// A Vulkan function of any signature.
pub type Function = unsafe extern "system" fn();

/// A function that a layer intercepts.
pub struct Hook {
    /// The function's name. The `KHR` and `EXT` forms of the same name are hooked with it.
    pub name: &'static str,
    /// Tells this hook from others of the same name.
    pub key: u64,
    pub function: Function,
}

/// The FNV-1a hash of a hook's path.
pub const fn hook_key(path: &str) -> u64 {
    let (mut hash, mut index) = (0xcbf2_9ce4_8422_2325_u64, 0);
    while index < path.len() {
        hash = (hash ^ path.as_bytes()[index] as u64).wrapping_mul(0x100_0000_01b3);
        index += 1;
    }
    hash
}

/// A name without the suffix that promotion removes.
pub(super) fn stem(name: &str) -> &str {
    let stem = name.strip_suffix("KHR").or(name.strip_suffix("EXT"));
    stem.unwrap_or(name)
}

/// Finds a function under any of its names. An extension's comes first, because a driver may hand
/// out core functions of a version that the program did not ask for.
pub(super) fn resolve(
    name: &str,
    lookup: impl Fn(&CStr) -> vk::PFN_vkVoidFunction,
) -> vk::PFN_vkVoidFunction {
    ["KHR", "EXT", ""]
        .iter()
        .find_map(|suffix| lookup(&CString::new([stem(name), suffix].concat()).ok()?))
}

/// A layer's hooks, linked to each other and to the next layer.
#[derive(Default)]
pub(super) struct Table {
    top: HashMap<&'static str, Function>,
    next: FastMap<u64, Function>,
}

impl Table {
    /// Resolves everything now, since a later look-up could re-enter the top of the chain.
    /// A hook is left out where the next layer lacks the function.
    pub fn link(hooks: &[Hook], below: impl Fn(&CStr) -> vk::PFN_vkVoidFunction) -> Self {
        let mut table = Self::default();
        for hook in hooks.iter().rev() {
            let name = stem(hook.name);
            let beneath = table.top.get(name).copied();
            if let Some(next) = beneath.or_else(|| resolve(name, &below)) {
                table.next.insert(hook.key, next);
                table.top.insert(name, hook.function);
            }
        }
        table
    }

    pub fn top(&self, name: &str) -> vk::PFN_vkVoidFunction {
        self.top.get(stem(name)).copied()
    }
}

/// A layer's link in the chain of one instance or device.
pub struct Link<T: Owner> {
    pub(super) table: Table,
    pub(super) below: T::Below,
    /// `None` where the layer has stepped aside.
    pub(super) owner: Option<T>,
}

/// The instances and devices of one layer, by dispatch key.
pub struct Registry<L: Layer> {
    instances: Links<Link<Instance<L>>>,
    devices: Links<Link<Device<L>>>,
}

impl<L: Layer> Registry<L> {
    #[expect(clippy::new_without_default, reason = "only statics hold one")]
    pub const fn new() -> Self {
        Self {
            instances: Links::new(),
            devices: Links::new(),
        }
    }
}

/// An instance or a device: what a dispatchable handle leads to.
pub trait Owner: Sized + 'static {
    /// The next layer's functions that are needed even where this one has stepped aside.
    type Below;

    fn links() -> &'static Links<Link<Self>>;
}

impl<L: Layer> Owner for Instance<L> {
    type Below = vk::PFN_vkGetInstanceProcAddr;

    fn links() -> &'static Links<Link<Self>> {
        &L::registry().instances
    }
}

impl<L: Layer> Owner for Device<L> {
    /// With the names of those that the program must not be given.
    type Below = (
        vk::PFN_vkGetDeviceProcAddr,
        vk::PFN_vkDestroyDevice,
        Vec<&'static str>,
    );

    fn links() -> &'static Links<Link<Self>> {
        &L::registry().devices
    }
}

/// The loader's table pointer, which an instance or a device shares with its children.
///
/// # Safety
/// `handle` is null or a live dispatchable handle.
pub(super) unsafe fn dispatch_key(handle: impl Handle) -> usize {
    // SAFETY: the loader keeps the pointer in the first word of every dispatchable object.
    unsafe { (handle.as_raw() as *const usize).as_ref() }.map_or(0, |key| *key)
}

/// The start of every hook: finds the state and the next function, and catches panics.
///
/// # Safety
/// `handle` is null or a live dispatchable handle.
#[inline(always)]
pub unsafe fn enter<T: Owner, R: Failure>(
    handle: impl Handle,
    key: u64,
    body: impl FnOnce(Option<&T>, Function) -> R,
) -> R {
    // SAFETY: the caller's promise, and Vulkan lets nothing be destroyed during a call on it.
    let found = unsafe { find::<T>(dispatch_key(handle), key) };
    found.map_or(R::FAILURE, |(link, next)| {
        guard(|| body(link.owner.as_ref(), next))
    })
}

/// The link with this dispatch key, and the function beneath one of its hooks. It cannot panic.
///
/// # Safety
/// As for [`Links::borrow`].
unsafe fn find<'a, T: Owner>(dispatch_key: usize, hook: u64) -> Option<(&'a Link<T>, Function)> {
    // SAFETY: the caller's promise.
    let link = unsafe { T::links().borrow(dispatch_key) }?;
    Some((link, *link.table.next.get(&hook)?))
}

/// Defines a module's hooks, and `fn hooks()`, which lists them.
///
/// ```text
/// hooks!(
///     impl<L: Layer> Device<L> {
///         fn vkQueueWaitIdle(cx: _, next: _, queue: vk::Queue) -> vk::Result {
///             next(queue)
///         }
///     }
/// );
/// ```
///
/// The first parameter receives the `&Device` or `&Instance`, the second the function beneath the
/// hook; the rest are Vulkan's. A body is an unsafe context with one reason for all it does: the
/// program keeps Vulkan's rules for the call, so its pointers are valid for as long as it lasts.
macro_rules! hooks {
    (impl<$layer:ident: $bound:path> $owner:ty { $($functions:tt)* }) => {
        $crate::loader::hooks!(@list [$layer: $bound] $owner { $($functions)* });
    };
    // rustfmt formats this form only when it starts with a doc comment.
    ($(#[$doc:meta])* impl $owner:ty { $($functions:tt)* }) => {
        $crate::loader::hooks!(@list [] $owner { $($functions)* });
    };
    (@list $generics:tt $owner:ty {
        $($(#[$doc:meta])* fn $name:ident $parameters:tt $(-> $result:ty)? $body:block)*
    }) => {
        $crate::loader::hooks!(@function $generics vec![$(
            $crate::loader::hooks!(@hook $generics $owner, $name $parameters [$($result)?] $body)
        ),*]);
    };
    (@function [$($layer:ident: $bound:path)?] $list:expr) => {
        pub(crate) fn hooks$(<$layer: $bound>)?() -> Vec<$crate::loader::Hook> {
            $list
        }
    };
    (@hook [$($layer:ident: $bound:path)?] $owner:ty, $name:ident (
        $cx:ident: _, $next:ident: _, $handle:ident: $handle_type:ty
        $(, $argument:ident: $type:ty)* $(,)?
    ) [$($result:ty)?] $body:block) => {{
        type Signature = unsafe extern "system" fn($handle_type $(, $type)*) $(-> $result)?;
        const KEY: u64 = $crate::loader::hook_key(concat!(module_path!(), stringify!($name)));

        unsafe extern "system" fn hook$(<$layer: $bound>)?(
            $handle: $handle_type $(, $argument: $type)*
        ) $(-> $result)? {
            // SAFETY: the program keeps Vulkan's rules for the call, and the function beneath
            // the hook has the same name, hence the same signature.
            unsafe {
                $crate::loader::enter::<$owner, _>($handle, KEY, |owner, next| {
                    let $next = std::mem::transmute::<unsafe extern "system" fn(), Signature>(next);
                    match owner {
                        Some($cx) => $body,
                        None => $next($handle $(, $argument)*),
                    }
                })
            }
        }

        $crate::loader::Hook {
            name: stringify!($name),
            key: KEY,
            // SAFETY: whoever asks for the function by name casts it back.
            function: unsafe {
                std::mem::transmute::<Signature, unsafe extern "system" fn()>(hook$(::<$layer>)?)
            },
        }
    }};
}
pub(crate) use hooks;
