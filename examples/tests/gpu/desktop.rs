//! An X server of the test's own, with a user and a window manager that act through it.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use x11rb::connection::Connection;
use x11rb::protocol::Event;
use x11rb::protocol::xproto::{self, AtomEnum, ConnectionExt as _, EventMask, PropMode};
use x11rb::protocol::xtest::ConnectionExt as _;
use x11rb::rust_connection::RustConnection;
use x11rb::wrapper::ConnectionExt as _;
use xtask::xvfb::Xvfb;

/// Ends a process that a failed test leaves behind.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// What a window shows.
#[derive(PartialEq)]
pub struct Screenshot {
    pub size: [u32; 2],
    pub rgb: Vec<u8>,
}

impl Screenshot {
    pub fn at(&self, x: u32, y: u32) -> &[u8] {
        &self.rgb[(y * self.size[0] + x) as usize * 3..][..3]
    }
}

/// A program with one window.
pub struct Desktop {
    program: Process,
    x: RustConnection,
    window: u32,
    folder: PathBuf,
    _server: Process,
}

/// Polls until `ready` gives something. The deadline only ends a test that has already failed.
fn poll<T>(mut ready: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + Duration::from_secs(60);
    let pause = || std::thread::sleep(Duration::from_millis(40));
    std::iter::repeat_with(pause)
        .take_while(|()| Instant::now() < deadline)
        .find_map(|()| ready())
}

impl Desktop {
    /// Starts a server and the program, and waits for its window. Its output goes to `folder`.
    pub fn start(command: &mut Command, folder: &Path) -> Self {
        let xvfb = Xvfb::ensure().unwrap();
        let mut server = xvfb.server();
        server
            .stdout(Stdio::piped())
            .stderr(File::create(folder.join("server.txt")).unwrap());
        let (mut server, mut number) = (Process(server.spawn().unwrap()), String::new());
        BufReader::new(server.0.stdout.take().unwrap())
            .read_line(&mut number)
            .unwrap();
        assert!(
            !number.is_empty(),
            "{}",
            fs::read_to_string(folder.join("server.txt")).unwrap()
        );
        let display = format!(":{}", number.trim());

        xvfb.configure(command.env("DISPLAY", &display)).unwrap();
        command
            .env("WINIT_X11_SCALE_FACTOR", "1")
            .stderr(File::create(folder.join("log.txt")).unwrap());
        let mut desktop = Self {
            x: x11rb::connect(Some(&display)).unwrap().0,
            program: Process(command.spawn().unwrap()),
            window: 0,
            folder: folder.to_owned(),
            _server: server,
        };
        desktop.window = desktop.until("a window", |Self { x, .. }| {
            let windows = x
                .query_tree(x.setup().roots[0].root)
                .unwrap()
                .reply()
                .unwrap()
                .children;
            let state = |window| {
                Some(
                    x.get_window_attributes(window)
                        .ok()?
                        .reply()
                        .ok()?
                        .map_state,
                )
            };
            windows
                .into_iter()
                .find(|&window| state(window) == Some(xproto::MapState::VIEWABLE))
        });
        desktop.focus();
        desktop
    }

    /// What the program has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.folder.join("log.txt")).unwrap()
    }

    /// Waits for something to happen while the program runs.
    pub fn until<T>(&mut self, what: &str, mut ready: impl FnMut(&Self) -> Option<T>) -> T {
        let found = poll(|| {
            assert!(
                self.program.0.try_wait().unwrap().is_none(),
                "it ended before {what}:\n{}",
                self.log()
            );
            ready(self)
        });
        found.unwrap_or_else(|| {
            panic!(
                "waited in vain for {what}; see {:?}:\n{}",
                self.folder,
                self.log()
            )
        })
    }

    /// Waits until the window shows something, and keeps the screenshot as `NAME.png`.
    pub fn shows(&mut self, name: &str, wanted: impl Fn(&Screenshot) -> bool) -> Screenshot {
        self.until(
            name,
            |Self {
                 x, window, folder, ..
             }| {
                let xproto::GetGeometryReply { width, height, .. } =
                    x.get_geometry(*window).unwrap().reply().ok()?;
                let image = x
                    .get_image(
                        xproto::ImageFormat::Z_PIXMAP,
                        *window,
                        0,
                        0,
                        width,
                        height,
                        !0,
                    )
                    .unwrap()
                    .reply()
                    .ok()?;
                let rgb = image
                    .data
                    .chunks(4)
                    .flat_map(|bgr| [bgr[2], bgr[1], bgr[0]])
                    .collect();
                let shot = Screenshot {
                    size: [width.into(), height.into()],
                    rgb,
                };
                fs::write(
                    folder.join(format!("{name}.png")),
                    crate::common::png(shot.size, &shot.rgb, |_| {}),
                )
                .unwrap();
                wanted(&shot).then_some(shot)
            },
        )
    }

    fn atom(&self, name: &str) -> u32 {
        self.x
            .intern_atom(false, name.as_bytes())
            .unwrap()
            .reply()
            .unwrap()
            .atom
    }

    fn focus(&self) {
        self.x
            .set_input_focus(xproto::InputFocus::PARENT, self.window, x11rb::CURRENT_TIME)
            .unwrap()
            .check()
            .unwrap();
    }

    fn input(&self, kind: u8, detail: u8, [x, y]: [i16; 2]) {
        self.x
            .xtest_fake_input(kind, detail, x11rb::CURRENT_TIME, x11rb::NONE, x, y, 0)
            .unwrap()
            .check()
            .unwrap();
    }

    fn message(&self, kind: &str, data: [u32; 5]) {
        let event = xproto::ClientMessageEvent::new(32, self.window, self.atom(kind), data);
        self.x
            .send_event(false, self.window, EventMask::NO_EVENT, event)
            .unwrap()
            .check()
            .unwrap();
    }

    pub fn drag(&self, from: [i16; 2], to: [i16; 2]) {
        self.input(xproto::MOTION_NOTIFY_EVENT, 0, from);
        self.input(xproto::BUTTON_PRESS_EVENT, 1, from);
        self.input(xproto::MOTION_NOTIFY_EVENT, 0, to);
        self.input(xproto::BUTTON_RELEASE_EVENT, 1, to);
    }

    pub fn scroll_up(&self, at: [i16; 2], notches: u32) {
        self.input(xproto::MOTION_NOTIFY_EVENT, 0, at);
        for _ in 0..notches {
            self.input(xproto::BUTTON_PRESS_EVENT, 4, at);
            self.input(xproto::BUTTON_RELEASE_EVENT, 4, at);
        }
    }

    pub fn press(&self, letter: char) {
        let (first, last) = (self.x.setup().min_keycode, self.x.setup().max_keycode);
        let map = self
            .x
            .get_keyboard_mapping(first, last - first)
            .unwrap()
            .reply()
            .unwrap();
        let mut keys = map.keysyms.chunks(map.keysyms_per_keycode.into());
        let key = first
            + keys
                .position(|symbols| symbols[0] == letter as u32)
                .unwrap() as u8;
        self.input(xproto::KEY_PRESS_EVENT, key, [0, 0]);
        self.input(xproto::KEY_RELEASE_EVENT, key, [0, 0]);
    }

    pub fn resize(&self, [width, height]: [u32; 2]) {
        let size = xproto::ConfigureWindowAux::new()
            .width(width)
            .height(height);
        self.x
            .configure_window(self.window, &size)
            .unwrap()
            .check()
            .unwrap();
    }

    /// Minimises or restores the window, as a window manager does.
    pub fn minimise(&self, minimised: bool) {
        let states = Vec::from_iter(minimised.then(|| self.atom("_NET_WM_STATE_HIDDEN")));
        self.x
            .change_property32(
                PropMode::REPLACE,
                self.window,
                self.atom("_NET_WM_STATE"),
                AtomEnum::ATOM,
                &states,
            )
            .unwrap();
        if minimised {
            self.x.unmap_window(self.window).unwrap().check().unwrap();
        } else {
            self.x.map_window(self.window).unwrap();
            self.focus();
        }
    }

    /// Drops a file on the window by XDND, as a file manager does.
    pub fn drop_file(&mut self, path: &Path) {
        let (source, root, list) = (
            self.x.generate_id().unwrap(),
            self.x.setup().roots[0].root,
            self.atom("text/uri-list"),
        );
        self.x
            .create_window(
                0,
                source,
                root,
                0,
                0,
                1,
                1,
                0,
                xproto::WindowClass::INPUT_ONLY,
                0,
                &Default::default(),
            )
            .unwrap();
        self.x
            .set_selection_owner(source, self.atom("XdndSelection"), x11rb::CURRENT_TIME)
            .unwrap();
        self.message("XdndEnter", [source, 5 << 24, list, 0, 0]);
        self.message(
            "XdndPosition",
            [source, 0, 300 << 16 | 300, 0, self.atom("XdndActionCopy")],
        );
        let request = self.until("a request for the file's name", |desktop| {
            match desktop.x.poll_for_event().unwrap()? {
                Event::SelectionRequest(request) => Some(request),
                _ => None,
            }
        });
        let uri = format!(
            "file://{}\r\n",
            path.to_str()
                .unwrap()
                .replace('%', "%25")
                .replace(' ', "%20")
        );
        self.x
            .change_property8(
                PropMode::REPLACE,
                request.requestor,
                request.property,
                list,
                uri.as_bytes(),
            )
            .unwrap();
        let answer = xproto::SelectionNotifyEvent {
            response_type: xproto::SELECTION_NOTIFY_EVENT,
            sequence: 0,
            time: request.time,
            requestor: request.requestor,
            selection: request.selection,
            target: request.target,
            property: request.property,
        };
        self.x
            .send_event(false, request.requestor, EventMask::NO_EVENT, answer)
            .unwrap();
        self.message("XdndDrop", [source, 0, 0, 0, 0]);
    }

    /// Clicks the close button, checks that the program ends well, and gives what it printed.
    pub fn close(mut self) -> String {
        self.message("WM_PROTOCOLS", [self.atom("WM_DELETE_WINDOW"), 0, 0, 0, 0]);
        let status = poll(|| self.program.0.try_wait().unwrap());
        assert!(
            status.is_some_and(|status| status.success()),
            "{status:?}:\n{}",
            self.log()
        );
        self.log()
    }
}
