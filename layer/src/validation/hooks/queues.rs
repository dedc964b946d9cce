//! Queue operations. Each is judged before it goes down, so that its message comes before any
//! crash that it causes.

use std::ffi::c_void;

use ash::vk;

use crate::loader::ffi::array;
use crate::loader::{Device, hooks};
use crate::track::submit::{Batch, Bind};
use crate::validation::Validation;
use crate::validation::mappings::{Entry, check_overlap};
use crate::validation::memory::Place;
use crate::validation::recording::Script;
use crate::validation::replay::Model;
use crate::validation::schedule::{Call, Job, Payload};

impl Device<Validation> {
    fn submit(
        &self,
        queue: vk::Queue,
        batches: impl Iterator<Item = Batch>,
        fence: vk::Fence,
        next: impl FnOnce() -> vk::Result,
    ) -> vk::Result {
        let jobs = batches.map(|batch| Job {
            payload: Payload::Commands(Script::new(&self.tracker, &batch.command_buffers)),
            waits: batch.waits,
            signals: batch.signals,
        });
        let (jobs, mut call) = (jobs.collect(), Call::default());
        self.judge(|schedule| call = schedule.submit(queue, jobs, fence));
        let result = next();
        if result != vk::Result::SUCCESS {
            self.judge(|schedule| schedule.refused(call));
        }
        result
    }

    /// `None` for a bind that names no sparse resource.
    fn entry(&self, model: &Model, bind: &Bind) -> Option<Entry> {
        let (resource, memory, offset) = match *bind {
            Bind::Buffer(buffer, b) => (self.tracker.buffer(buffer), b.memory, b.memory_offset),
            Bind::Opaque(image, b) => (self.tracker.image(image), b.memory, b.memory_offset),
            Bind::Image(image, b) => (self.tracker.image(image), b.memory, b.memory_offset),
        };
        let place = self
            .allocations
            .memories
            .get(memory)
            .map(|memory| Place::new(memory, offset));
        Some(Entry::new(
            model.resources.get(&resource?.id)?.tiling.clone(),
            bind,
            place,
        ))
    }

    fn bind_job(&self, model: &mut Model, batch: Batch) -> Job {
        let mut entries: Vec<_> = batch
            .binds
            .iter()
            .filter_map(|b| self.entry(model, b))
            .collect();
        entries.sort_by_key(|entry| entry.tiling.resource.id);
        check_overlap(&entries, &mut model.findings);
        Job {
            waits: batch.waits,
            payload: Payload::Binds(entries),
            signals: batch.signals,
        }
    }
}

fn acquired(result: vk::Result) -> bool {
    matches!(result, vk::Result::SUCCESS | vk::Result::SUBOPTIMAL_KHR)
}

hooks!(
    impl Device<Validation> {
        fn vkQueueSubmit(cx: _, next: _, queue: vk::Queue, count: u32, infos: *const vk::SubmitInfo<'_>, fence: vk::Fence) -> vk::Result {
            let batches = array(infos, count).iter().map(|info| Batch::from_submit(info));
            cx.submit(queue, batches, fence, || next(queue, count, infos, fence))
        }

        fn vkQueueSubmit2(cx: _, next: _, queue: vk::Queue, count: u32, infos: *const vk::SubmitInfo2<'_>, fence: vk::Fence) -> vk::Result {
            let batches = array(infos, count).iter().map(|info| Batch::from_submit2(info));
            cx.submit(queue, batches, fence, || next(queue, count, infos, fence))
        }

        fn vkQueueBindSparse(cx: _, next: _, queue: vk::Queue, count: u32, infos: *const vk::BindSparseInfo<'_>, fence: vk::Fence) -> vk::Result {
            let batches = array(infos, count).iter().map(|info| Batch::from_bind(info));
            let mut call = Call::default();
            cx.judge(|schedule| {
                let jobs = batches.map(|batch| cx.bind_job(&mut schedule.model, batch)).collect();
                call = schedule.submit(queue, jobs, fence);
            });
            let result = next(queue, count, infos, fence);
            cx.judge(|schedule| match result {
                vk::Result::SUCCESS => schedule.accepted(call),
                _ => schedule.refused(call),
            });
            result
        }

        fn vkQueuePresentKHR(cx: _, next: _, queue: vk::Queue, info: *const vk::PresentInfoKHR<'_>) -> vk::Result {
            let waits = array((*info).p_wait_semaphores, (*info).wait_semaphore_count);
            let swapchains = array((*info).p_swapchains, (*info).swapchain_count).iter().copied();
            let indices = array((*info).p_image_indices, (*info).swapchain_count).iter().copied();
            cx.judge(|schedule| schedule.present(waits, swapchains.zip(indices)));
            next(queue, info)
        }

        fn vkAcquireNextImageKHR(cx: _, next: _, device: vk::Device, swapchain: vk::SwapchainKHR, timeout: u64, semaphore: vk::Semaphore, fence: vk::Fence, out: *mut u32) -> vk::Result {
            let result = next(device, swapchain, timeout, semaphore, fence, out);
            if acquired(result) {
                cx.judge(|schedule| schedule.acquire((swapchain, *out), semaphore, fence));
            }
            result
        }

        fn vkAcquireNextImage2KHR(cx: _, next: _, device: vk::Device, info: *const vk::AcquireNextImageInfoKHR<'_>, out: *mut u32) -> vk::Result {
            let (result, info) = (next(device, info, out), &*info);
            if acquired(result) {
                cx.judge(|schedule| schedule.acquire((info.swapchain, *out), info.semaphore, info.fence));
            }
            result
        }

        fn vkDestroySwapchainKHR(cx: _, next: _, device: vk::Device, swapchain: vk::SwapchainKHR, allocator: *const c_void) {
            cx.judge(|schedule| schedule.destroy_swapchain(swapchain));
            next(device, swapchain, allocator);
        }
    }
);
