//! The program's queues, on top of the driver's one.
//!
//! Binds, and submissions that touch sparse resources, become *jobs* for a worker thread, so the
//! program's calls return at once. Any other submission goes straight to the driver, unless it
//! would overtake a job.

mod order;
mod renew;
mod schedule;
mod waits;
mod worker;

use std::ffi::c_void;
use std::sync::{Arc, Condvar, Mutex};
use std::thread::JoinHandle;

use ash::{prelude::VkResult, vk};

use super::commands::plan;
use super::config::Config;
use super::driver::Driver;
use super::space::Space;
use super::{Emulation, INVALID_BIND, binds};
use crate::loader::ffi::array;
use crate::loader::messages::{Message, Messenger};
use crate::loader::util::lock;
use crate::loader::{Device, Hook, SetLoaderData, hooks};
use crate::track::submit::Batch;
use renew::Renewer;
use schedule::{Job, Schedule, Task};
use worker::Worker;

pub fn all_hooks() -> Vec<Hook> {
    hooks().into_iter().chain(waits::hooks()).collect()
}

/// What the program's threads share with the worker.
pub struct Queues {
    device: ash::Device,
    messenger: Arc<Messenger>,
    hostile: bool,
    /// The driver's queue. The lock is Vulkan's external synchronization of it.
    driver: Mutex<vk::Queue>,
    schedule: Mutex<Schedule>,
    /// Wakes the worker.
    work: Condvar,
    /// Wakes those who wait for the worker.
    progress: Condvar,
    space: Mutex<Space>,
    thread: Mutex<Option<JoinHandle<Worker>>>,
}

impl Queues {
    /// Starts the worker.
    ///
    /// # Safety
    /// The device has a queue in family 0, and [`Self::close`] is called before it is destroyed.
    pub unsafe fn open(
        device: &ash::Device,
        messenger: Arc<Messenger>,
        config: Config,
        driver: &Driver,
        set_loader_data: SetLoaderData,
        queue: vk::Queue,
    ) -> VkResult<Arc<Self>> {
        let queues = Arc::new(Self {
            device: device.clone(),
            messenger,
            hostile: config.hostile,
            driver: Mutex::new(queue),
            schedule: Default::default(),
            work: Condvar::new(),
            progress: Condvar::new(),
            space: Mutex::new(
                Space::new(config).map_err(|_| vk::Result::ERROR_OUT_OF_HOST_MEMORY)?,
            ),
            thread: Mutex::new(None),
        });
        // SAFETY: the caller's promise. Until the thread runs, nothing uses these objects.
        unsafe {
            let fence = device.create_fence(&Default::default(), None)?;
            let renewer = driver
                .derives_texels
                .then(|| Renewer::new(device, set_loader_data))
                .transpose();
            let renewer = renewer.inspect_err(|_| device.destroy_fence(fence, None))?;
            let mut worker = Worker {
                queues: queues.clone(),
                fence,
                renewer,
                order: Default::default(),
            };
            let thread = std::thread::Builder::new()
                .name("tilebind-queue".into())
                .spawn(move || {
                    worker.run();
                    worker
                });
            match thread {
                Ok(thread) => *lock(&queues.thread) = Some(thread),
                Err(_) => {
                    queues.destroy(fence, renewer);
                    return Err(vk::Result::ERROR_OUT_OF_HOST_MEMORY);
                }
            }
        }
        Ok(queues)
    }

    /// Stops the worker, once it has run every job that can run.
    pub fn close(&self) {
        lock(&self.schedule).closing = true;
        self.work.notify_all();
        let thread = lock(&self.thread).take();
        if let Some(Ok(worker)) = thread.map(JoinHandle::join) {
            // SAFETY: the worker has waited for all that used its objects, or the device is lost.
            unsafe { self.destroy(worker.fence, worker.renewer) };
        }
    }

    /// # Safety
    /// The device is done with the objects.
    unsafe fn destroy(&self, fence: vk::Fence, renewer: Option<Renewer>) {
        // SAFETY: the caller's promise.
        unsafe {
            self.device.destroy_fence(fence, None);
            renewer.inspect(|renewer| renewer.destroy(&self.device));
        }
    }

    /// Runs `body` on the address space, and then sends its messages with no lock held.
    pub fn with_space<T>(&self, body: impl FnOnce(&mut Space) -> T) -> T {
        let mut space = lock(&self.space);
        let result = body(&mut space);
        let messages = std::mem::take(&mut space.messages);
        drop(space);
        messages
            .iter()
            .for_each(|message| self.messenger.send(message));
        result
    }

    /// Hands the batches of one call to the worker. The last one signals the fence.
    fn enqueue(
        &self,
        queue: vk::Queue,
        mut batches: Vec<(Batch, Task)>,
        fence: vk::Fence,
        binds: bool,
    ) -> vk::Result {
        if batches.is_empty() {
            let task = if binds {
                Task::Binds(Vec::new())
            } else {
                Task::Commands(Vec::new())
            };
            batches.push((Batch::default(), task));
        }
        let last = batches.len() - 1;
        let jobs =
            batches
                .into_iter()
                .enumerate()
                .map(|(index, (Batch { waits, signals, .. }, task))| {
                    let fence = if index == last {
                        fence
                    } else {
                        vk::Fence::null()
                    };
                    (
                        Job {
                            queue,
                            binds,
                            waits,
                            signals,
                            fence,
                            ..Job::default()
                        },
                        task,
                    )
                });
        let mut schedule = lock(&self.schedule);
        if schedule.lost {
            return vk::Result::ERROR_DEVICE_LOST;
        }
        schedule.push(jobs);
        drop(schedule);
        self.work.notify_all();
        vk::Result::SUCCESS
    }
}

/// Submits batches, through the worker or else by `direct`, which makes the program's own call.
fn submit(
    device: &Device<Emulation>,
    queue: vk::Queue,
    batches: impl Iterator<Item = Batch>,
    fence: vk::Fence,
    direct: impl FnOnce(vk::Queue) -> vk::Result,
) -> vk::Result {
    let queues = &device.queues;
    let planned = batches.map(|batch| match plan(device, &batch.command_buffers) {
        (pieces, true) => (batch, Task::Commands(pieces)),
        (pieces, false) => (batch, Task::Plain(pieces)),
    });
    let batches: Vec<_> = planned.collect();

    let schedule = lock(&queues.schedule);
    let plain = |(batch, task): &(Batch, Task)| {
        matches!(task, Task::Plain(_)) && schedule.reachable(&batch.waits)
    };
    let clear = !queues.hostile
        && !schedule.lost
        && schedule.jobs().next().is_none()
        && batches.iter().all(plain);
    drop(schedule);
    if !clear {
        return queues.enqueue(queue, batches, fence, false);
    }
    let driver = lock(&queues.driver);
    let result = direct(*driver);
    drop(driver);
    if result == vk::Result::SUCCESS {
        let mut schedule = lock(&queues.schedule);
        schedule.unfenced = true;
        for signal in batches.iter().flat_map(|(batch, _)| &batch.signals) {
            schedule.raise(signal.semaphore, signal.value);
        }
        if schedule.jobs().next().is_some() {
            queues.work.notify_all();
        }
    }
    result
}

hooks!(
    /// Calls that put work on a queue.
    impl Device<Emulation> {
        fn vkQueueSubmit(
            cx: _,
            next: _,
            queue: vk::Queue,
            count: u32,
            infos: *const vk::SubmitInfo<'_>,
            fence: vk::Fence,
        ) -> vk::Result {
            let batches = array(infos, count)
                .iter()
                .map(|info| Batch::from_submit(info));
            submit(cx, queue, batches, fence, |driver| {
                next(driver, count, infos, fence)
            })
        }

        fn vkQueueSubmit2(
            cx: _,
            next: _,
            queue: vk::Queue,
            count: u32,
            infos: *const vk::SubmitInfo2<'_>,
            fence: vk::Fence,
        ) -> vk::Result {
            let batches = array(infos, count)
                .iter()
                .map(|info| Batch::from_submit2(info));
            submit(cx, queue, batches, fence, |driver| {
                next(driver, count, infos, fence)
            })
        }

        fn vkQueueBindSparse(
            cx: _,
            _next: _,
            queue: vk::Queue,
            count: u32,
            infos: *const vk::BindSparseInfo<'_>,
            fence: vk::Fence,
        ) -> vk::Result {
            if cx
                .family
                .as_ref()
                .is_some_and(|family| queue != family.queue())
            {
                let text = "vkQueueBindSparse needs a queue with VK_QUEUE_SPARSE_BINDING_BIT.";
                cx.messenger
                    .send(&Message::error(INVALID_BIND, text.into()));
            }
            let batches = array(infos, count).iter().map(|info| {
                let batch = Batch::from_bind(info);
                let runs = binds::decode(cx, &batch.binds);
                (batch, Task::Binds(runs))
            });
            cx.queues.enqueue(queue, batches.collect(), fence, true)
        }

        fn vkQueueBeginDebugUtilsLabelEXT(cx: _, next: _, _queue: vk::Queue, label: *const c_void) {
            next(*lock(&cx.queues.driver), label);
        }

        fn vkQueueEndDebugUtilsLabelEXT(cx: _, next: _, _queue: vk::Queue) {
            next(*lock(&cx.queues.driver));
        }

        fn vkQueueInsertDebugUtilsLabelEXT(
            cx: _,
            next: _,
            _queue: vk::Queue,
            label: *const c_void,
        ) {
            next(*lock(&cx.queues.driver), label);
        }
    }
);
