//! The panel in the window's corner: figures, and with the overlay a legend and the pool's tiles.

use anyhow::Result;
use ash::vk;
use font8x8::legacy::BASIC_LEGACY;
use tilebind::Device;

use crate::gpu::{Frame, Pass, PassDesc, spirv};
use crate::pool::{Pool, TileState};

const COLUMNS: usize = 48;
const MARGIN: usize = 8;
const LINE: usize = 18;
const WIDTH: usize = COLUMNS * 8 + MARGIN * 2;
const MAX_HEIGHT: usize = 400;

/// Colours after those of the tile states, as in `panel.frag`.
const BACKGROUND: u32 = 4;
const TEXT: u32 = 5;
const FREE: u32 = 6;

/// The panel's dots as it is being drawn, from the top down.
struct Sheet<'a> {
    dots: &'a mut [u32],
    y: usize,
}

impl Sheet<'_> {
    fn block(&mut self, [x, y]: [usize; 2], [width, height]: [usize; 2], colour: u32) {
        for row in self
            .dots
            .chunks_exact_mut(WIDTH)
            .skip(self.y + y)
            .take(height)
        {
            row[MARGIN + x..][..width].fill(colour);
        }
    }

    fn text(&mut self, column: usize, text: &[char]) {
        for (column, &letter) in (column..).zip(text) {
            let glyph = BASIC_LEGACY
                .get(letter as usize)
                .unwrap_or(&BASIC_LEGACY[usize::from(b'?')]);
            for (y, bits) in glyph.iter().enumerate() {
                for x in (0..8).filter(|x| bits >> x & 1 == 1) {
                    self.block([column * 8 + x, y * 2], [1, 2], TEXT);
                }
            }
        }
    }

    fn line(&mut self, text: &str) {
        for part in Vec::from_iter(text.chars()).chunks(COLUMNS) {
            self.text(0, part);
            self.y += LINE;
        }
    }

    fn legend(&mut self) {
        let states = [
            (TileState::Resident, "resident"),
            (TileState::Shared, "shared"),
            (TileState::Null, "NULL"),
            (TileState::Remapped, "just remapped"),
        ];
        let mut column = 0;
        for (state, name) in states {
            self.block([column * 8, 1], [12, 12], state as u32);
            self.text(column + 2, &Vec::from_iter(name.chars()));
            column += name.len() + 4;
        }
        self.y += LINE;
    }

    /// A square for each pool tile.
    fn pool(&mut self, pool: &Pool) {
        let states = Vec::from_iter(pool.states());
        let used = states
            .iter()
            .filter(|&&state| state != TileState::Null)
            .count();
        self.line(&format!("Pool: {used} of {} tiles in use", states.len()));
        let step = if states.len() <= 480 { 8 } else { 4 };
        for row in states.chunks(COLUMNS * 8 / step) {
            for (x, &state) in row.iter().enumerate() {
                let colour = if state == TileState::Null {
                    FREE
                } else {
                    state as u32
                };
                self.block([x * step, 0], [step - 1; 2], colour);
            }
            self.y += step;
        }
    }
}

pub struct Panel {
    pass: Pass,
}

impl Panel {
    pub fn new(device: &Device, format: vk::Format) -> Result<Self> {
        let desc = PassDesc {
            shaders: [spirv!("screen.vert"), spirv!("panel.frag")],
            colour: Some(format),
            table_words: WIDTH * MAX_HEIGHT,
            ..PassDesc::default()
        };
        Ok(Self {
            pass: Pass::new(device, &desc)?,
        })
    }

    /// Draws `text`, and `pool` if it is given, over what the frame holds.
    pub fn draw(
        &mut self,
        frame: &Frame,
        magnification: u32,
        text: &str,
        pool: Option<&Pool>,
    ) -> Result<()> {
        let mut sheet = Sheet {
            dots: self.pass.table(frame)?,
            y: MARGIN,
        };
        sheet.dots.fill(BACKGROUND);
        text.lines().for_each(|line| sheet.line(line));
        if let Some(pool) = pool {
            sheet.legend();
            sheet.pool(pool);
        }
        let [width, height] =
            [WIDTH, (sheet.y + MARGIN).min(MAX_HEIGHT)].map(|dots| dots as u32 * magnification);
        let extent = vk::Extent2D {
            width: width.min(frame.extent.width),
            height: height.min(frame.extent.height),
        };
        frame.barrier(Frame::COLOUR, Frame::COLOUR);
        self.pass
            .fill(frame, extent.into(), &[WIDTH as u32, magnification]);
        Ok(())
    }
}
