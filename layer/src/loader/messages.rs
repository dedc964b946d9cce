//! Messages to the program's debug-utils messengers, or to stderr when it has none.
//!
//! The layer calls the callbacks itself, because `vkSubmitDebugUtilsMessageEXT` from inside a
//! layer can deadlock in the loader.

use std::ffi::{CString, c_void};
use std::io::Write;

use ash::vk::{
    self, DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Kind,
};

use super::ffi::links;
use super::util::Handles;
use super::{Instance, Layer, hook_key, hooks};

/// Something to tell the program.
#[derive(Clone, Debug)]
pub struct Message {
    pub severity: Severity,
    pub kind: Kind,
    /// Goes into `pMessageIdName`.
    pub id: &'static str,
    pub text: String,
    pub objects: Vec<Object>,
}

/// A Vulkan object that a message is about.
#[derive(Clone, Debug)]
pub struct Object {
    pub kind: vk::ObjectType,
    pub handle: u64,
    pub name: Option<String>,
}

impl Message {
    pub fn error(id: &'static str, text: String) -> Self {
        Self {
            severity: Severity::ERROR,
            kind: Kind::VALIDATION,
            id,
            text,
            objects: Vec::new(),
        }
    }

    pub fn warning(id: &'static str, text: String) -> Self {
        Self {
            severity: Severity::WARNING,
            ..Self::error(id, text)
        }
    }

    /// The message as one line of a log.
    pub fn line(&self, layer: &str) -> String {
        let severity = match self.severity {
            Severity::ERROR => "error",
            Severity::WARNING => "warning",
            _ => "note",
        };
        format!("{layer}: {severity}: [{}] {}\n", self.id, self.text)
    }
}

#[derive(Clone, Copy)]
struct Callback {
    severities: Severity,
    kinds: Kind,
    function: vk::PFN_vkDebugUtilsMessengerCallbackEXT,
    /// An address, so that threads can share it.
    user_data: usize,
}

impl From<&vk::DebugUtilsMessengerCreateInfoEXT<'_>> for Callback {
    fn from(info: &vk::DebugUtilsMessengerCreateInfoEXT<'_>) -> Self {
        Self {
            severities: info.message_severity,
            kinds: info.message_type,
            function: info.pfn_user_callback,
            user_data: info.p_user_data as usize,
        }
    }
}

/// The messengers of one instance.
pub struct Messenger {
    layer: &'static str,
    callbacks: Handles<u64, Callback>,
}

impl Messenger {
    pub(super) fn new(layer: &'static str) -> Self {
        Self {
            layer,
            callbacks: Handles::new(),
        }
    }

    /// The messengers that listen while an instance is created.
    ///
    /// # Safety
    /// `next` is the chain of a valid `VkInstanceCreateInfo`, and the result does not outlive it.
    pub(super) unsafe fn for_creation(layer: &'static str, next: *const c_void) -> Self {
        let messenger = Self::new(layer);
        // SAFETY: the caller's promise.
        for (s_type, link) in unsafe { links(next) } {
            if s_type == vk::StructureType::DEBUG_UTILS_MESSENGER_CREATE_INFO_EXT {
                // SAFETY: the tag names the type.
                let info = unsafe { &*link.cast::<vk::DebugUtilsMessengerCreateInfoEXT<'_>>() };
                messenger.callbacks.insert(link as u64, info.into());
            }
        }
        messenger
    }

    /// Delivers a message. The caller must hold no lock, for a callback may do anything.
    pub fn send(&self, message: &Message) {
        let callbacks = self.callbacks.values();
        if callbacks.is_empty() {
            if message.severity != Severity::VERBOSE {
                // There is nowhere left to report a closed stderr.
                let _ = std::io::stderr().write_all(message.line(self.layer).as_bytes());
            }
            return;
        }

        let c_string = |text: &str| CString::new(text.replace('\0', "\\0")).unwrap_or_default();
        let (id, text) = (c_string(message.id), c_string(&message.text));
        let names = message.objects.iter().map(|object| object.name.as_deref());
        let names: Vec<_> = names.map(|name| name.map(c_string)).collect();
        let objects: Vec<_> = std::iter::zip(&message.objects, &names)
            .map(|(object, name)| vk::DebugUtilsObjectNameInfoEXT {
                object_type: object.kind,
                object_handle: object.handle,
                p_object_name: name.as_ref().map_or(std::ptr::null(), |name| name.as_ptr()),
                ..Default::default()
            })
            .collect();
        let data = vk::DebugUtilsMessengerCallbackDataEXT::default()
            .message_id_name(&id)
            .message_id_number(hook_key(message.id) as i32)
            .message(&text)
            .objects(&objects);
        for callback in callbacks {
            if let Some(function) = callback.function
                && callback.severities.contains(message.severity)
                && callback.kinds.intersects(message.kind)
            {
                // SAFETY: the program registered the function with this user data.
                unsafe {
                    function(
                        message.severity,
                        message.kind,
                        &data,
                        callback.user_data as _,
                    )
                };
            }
        }
    }
}

hooks!(
    impl<L: Layer> Instance<L> {
        fn vkCreateDebugUtilsMessengerEXT(
            cx: _,
            next: _,
            instance: vk::Instance,
            info: *const vk::DebugUtilsMessengerCreateInfoEXT<'_>,
            allocator: *const vk::AllocationCallbacks<'_>,
            out: *mut u64,
        ) -> vk::Result {
            let result = next(instance, info, allocator, out);
            if result == vk::Result::SUCCESS {
                cx.messenger.callbacks.insert(*out, (&*info).into());
            }
            result
        }

        fn vkDestroyDebugUtilsMessengerEXT(
            cx: _,
            next: _,
            instance: vk::Instance,
            messenger: u64,
            allocator: *const vk::AllocationCallbacks<'_>,
        ) {
            cx.messenger.callbacks.remove(messenger);
            next(instance, messenger, allocator);
        }
    }
);
