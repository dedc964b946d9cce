//! Semaphores, fences and events as the host uses them.

use std::ffi::c_void;

use ash::vk;

use crate::loader::ffi::{array, find};
use crate::loader::{Device, hooks};
use crate::validation::Validation;
use crate::validation::schedule::{Goal, Schedule};

impl Device<Validation> {
    /// Changes the model if a call has succeeded.
    fn after(&self, result: vk::Result, change: impl FnOnce(&mut Schedule)) -> vk::Result {
        if result == vk::Result::SUCCESS {
            self.judge(change);
        }
        result
    }
}

fn reached(schedule: &mut Schedule, goals: impl Iterator<Item = Goal>, all: bool) {
    if all {
        goals.for_each(|goal| schedule.reached_any(&[goal]));
    } else {
        schedule.reached_any(&goals.collect::<Vec<_>>());
    }
}

hooks!(
    impl Device<Validation> {
        fn vkCreateSemaphore(cx: _, next: _, device: vk::Device, info: *const vk::SemaphoreCreateInfo<'_>, allocator: *const c_void, out: *mut vk::Semaphore) -> vk::Result {
            cx.after(next(device, info, allocator, out), |schedule| {
                let kind = find::<vk::SemaphoreTypeCreateInfo<'_>>((*info).p_next);
                let timeline = kind.filter(|kind| kind.semaphore_type == vk::SemaphoreType::TIMELINE);
                schedule.create_semaphore(*out, timeline.map(|kind| kind.initial_value));
            })
        }

        fn vkDestroySemaphore(cx: _, next: _, device: vk::Device, semaphore: vk::Semaphore, allocator: *const c_void) {
            cx.judge(|schedule| schedule.destroy_semaphore(semaphore));
            next(device, semaphore, allocator);
        }

        fn vkSignalSemaphore(cx: _, next: _, device: vk::Device, info: *const vk::SemaphoreSignalInfo<'_>) -> vk::Result {
            cx.judge(|schedule| schedule.host_signal((*info).semaphore, (*info).value));
            next(device, info)
        }

        fn vkWaitSemaphores(cx: _, next: _, device: vk::Device, info: *const vk::SemaphoreWaitInfo<'_>, timeout: u64) -> vk::Result {
            cx.after(next(device, info, timeout), |schedule| {
                let info = &*info;
                let semaphores = array(info.p_semaphores, info.semaphore_count).iter();
                let goals = semaphores.zip(array(info.p_values, info.semaphore_count));
                let all = !info.flags.contains(vk::SemaphoreWaitFlags::ANY);
                reached(schedule, goals.map(|(&semaphore, &value)| Goal::Value(semaphore, value)), all);
            })
        }

        fn vkGetSemaphoreCounterValue(cx: _, next: _, device: vk::Device, semaphore: vk::Semaphore, out: *mut u64) -> vk::Result {
            cx.after(next(device, semaphore, out), |schedule| {
                schedule.reached_any(&[Goal::Value(semaphore, *out)]);
            })
        }

        fn vkWaitForFences(cx: _, next: _, device: vk::Device, count: u32, fences: *const vk::Fence, all: vk::Bool32, timeout: u64) -> vk::Result {
            cx.after(next(device, count, fences, all, timeout), |schedule| {
                let goals = array(fences, count).iter().copied().map(Goal::Fence);
                reached(schedule, goals, all != vk::FALSE);
            })
        }

        fn vkGetFenceStatus(cx: _, next: _, device: vk::Device, fence: vk::Fence) -> vk::Result {
            cx.after(next(device, fence), |schedule| schedule.reached_any(&[Goal::Fence(fence)]))
        }

        fn vkResetFences(cx: _, next: _, device: vk::Device, count: u32, fences: *const vk::Fence) -> vk::Result {
            cx.after(next(device, count, fences), |schedule| {
                array(fences, count).iter().for_each(|&fence| schedule.reset_fence(fence));
            })
        }

        fn vkDestroyFence(cx: _, next: _, device: vk::Device, fence: vk::Fence, allocator: *const c_void) {
            cx.judge(|schedule| schedule.reset_fence(fence));
            next(device, fence, allocator);
        }

        fn vkQueueWaitIdle(cx: _, next: _, queue: vk::Queue) -> vk::Result {
            cx.after(next(queue), |schedule| schedule.idle(Some(queue)))
        }

        fn vkDeviceWaitIdle(cx: _, next: _, device: vk::Device) -> vk::Result {
            cx.after(next(device), |schedule| schedule.idle(None))
        }

        fn vkSetEvent(cx: _, next: _, device: vk::Device, event: vk::Event) -> vk::Result {
            cx.judge(|schedule| {
                schedule.model.events.entry(event).or_default();
                schedule.advance();
            });
            next(device, event)
        }

        fn vkGetEventStatus(cx: _, next: _, device: vk::Device, event: vk::Event) -> vk::Result {
            let result = next(device, event);
            if result == vk::Result::EVENT_SET {
                cx.judge(|schedule| {
                    if let Some(mark) = schedule.model.events.get(&event) {
                        schedule.model.host.join(&mark.clock);
                    }
                });
            }
            result
        }

        fn vkResetEvent(cx: _, next: _, device: vk::Device, event: vk::Event) -> vk::Result {
            cx.judge(|schedule| drop(schedule.model.events.remove(&event)));
            next(device, event)
        }

        fn vkDestroyEvent(cx: _, next: _, device: vk::Device, event: vk::Event, allocator: *const c_void) {
            cx.judge(|schedule| drop(schedule.model.events.remove(&event)));
            next(device, event, allocator);
        }
    }
);
