//! What a test is given: its target, and the messages that its devices raise.

use std::ffi::{CStr, c_void};
use std::sync::{Arc, Mutex, PoisonError};

use ash::vk;

use crate::{Gpu, GpuDesc, Target};

/// A warning or an error from a layer, the loader or the driver.
#[derive(Clone, Debug)]
pub struct Message {
    /// `pMessageIdName`.
    pub id: String,
    /// `pMessage`.
    pub text: String,
    /// Warning or error.
    pub severity: vk::DebugUtilsMessageSeverityFlagsEXT,
}

pub(crate) type Messages = Mutex<Vec<Message>>;

/// One run of one test. Any message that the test does not take fails it.
pub struct Fixture {
    /// Where the test runs.
    pub target: Target,
    pub(crate) messages: Arc<Messages>,
}

impl Fixture {
    /// A fixture with no messages yet.
    pub fn new(target: Target) -> Self {
        Self {
            target,
            messages: Arc::default(),
        }
    }

    /// A Vulkan 1.3 device with every core feature that the target has.
    pub fn gpu(&self) -> Gpu {
        Gpu::new(self, &GpuDesc::default())
    }

    /// Takes the messages so far, for a test that provokes them and asserts on them.
    pub fn take_messages(&self) -> Vec<Message> {
        std::mem::take(&mut self.messages.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Fails if any message is left. Call it after every device is gone, so that leaks count.
    pub fn finish(self) -> Result<(), String> {
        let messages = self.take_messages();
        let shown = messages
            .iter()
            .take(3)
            .map(|m| format!("\n[{}] {}", m.id, m.text));
        match messages.len() {
            0 => Ok(()),
            count => Err(format!(
                "{count} Vulkan messages:{}",
                shown.collect::<String>()
            )),
        }
    }

    /// A messenger that files warnings and errors here. It must not outlive the fixture's
    /// message list, which a [`Gpu`] keeps alive.
    pub fn messenger(&self) -> vk::DebugUtilsMessengerCreateInfoEXT<'static> {
        use vk::{
            DebugUtilsMessageSeverityFlagsEXT as Severity, DebugUtilsMessageTypeFlagsEXT as Type,
        };
        vk::DebugUtilsMessengerCreateInfoEXT::default()
            .message_severity(Severity::WARNING | Severity::ERROR)
            .message_type(Type::GENERAL | Type::VALIDATION | Type::PERFORMANCE)
            .pfn_user_callback(Some(file_message))
            .user_data(Arc::as_ptr(&self.messages).cast_mut().cast())
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        // Left only after a panic, which they may well explain.
        for message in self.take_messages().iter().take(3) {
            eprintln!("[{}] {}", message.id, message.text);
        }
    }
}

unsafe extern "system" fn file_message(
    severity: vk::DebugUtilsMessageSeverityFlagsEXT,
    _: vk::DebugUtilsMessageTypeFlagsEXT,
    data: *const vk::DebugUtilsMessengerCallbackDataEXT<'_>,
    messages: *mut c_void,
) -> vk::Bool32 {
    let text = |text: Option<&CStr>| text.unwrap_or_default().to_string_lossy().into_owned();
    // SAFETY: Vulkan passes valid callback data, and `messages` is the list from `messenger`.
    let (id, text, messages) = unsafe {
        let (id, message) = (
            (*data).message_id_name_as_c_str(),
            (*data).message_as_c_str(),
        );
        (text(id), text(message), &*messages.cast::<Messages>())
    };
    let mut messages = messages.lock().unwrap_or_else(PoisonError::into_inner);
    messages.push(Message { id, text, severity });
    vk::FALSE
}
