//! Which descriptors each entry point of a SPIR-V module uses, and whether it may write them.
//!
//! A descriptor is *used* when a function that the entry point can call names its variable.
//! It is read-only or write-only as its declaration says.

use std::collections::{BTreeMap, BTreeSet};

use crate::loader::util::FastMap;

const MAGIC: u32 = 0x0723_0203;
const HEADER_WORDS: usize = 5;

mod op {
    pub const ENTRY_POINT: u32 = 15;
    pub const CAPABILITY: u32 = 17;
    pub const TYPE_ARRAY: u32 = 28;
    pub const TYPE_RUNTIME_ARRAY: u32 = 29;
    pub const TYPE_STRUCT: u32 = 30;
    pub const TYPE_POINTER: u32 = 32;
    pub const CONSTANT: u32 = 43;
    pub const FUNCTION: u32 = 54;
    pub const FUNCTION_CALL: u32 = 57;
    pub const VARIABLE: u32 = 59;
    pub const IMAGE_TEXEL_POINTER: u32 = 60;
    pub const LOAD: u32 = 61;
    pub const STORE: u32 = 62;
    pub const COPY_MEMORY: u32 = 63;
    pub const ACCESS_CHAIN: u32 = 65;
    pub const IN_BOUNDS_ACCESS_CHAIN: u32 = 66;
    pub const PTR_ACCESS_CHAIN: u32 = 67;
    pub const DECORATE: u32 = 71;
    pub const MEMBER_DECORATE: u32 = 72;
    pub const DECORATION_GROUP: u32 = 73;
    pub const COPY_OBJECT: u32 = 83;
    pub const SELECT: u32 = 169;
    pub const PHI: u32 = 245;
    pub const UNTYPED_VARIABLE: u32 = 4418;
}

const NON_WRITABLE: u32 = 24;
const NON_READABLE: u32 = 25;
const BINDING: u32 = 33;
const DESCRIPTOR_SET: u32 = 34;
const PHYSICAL_STORAGE_BUFFER_ADDRESSES: u32 = 5347;

/// A binding that an entry point uses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Use {
    pub set: u32,
    pub binding: u32,
    /// The array element, or `None` where the shader picks it at run time.
    pub element: Option<u32>,
    pub readable: bool,
    pub writable: bool,
}

#[derive(Debug)]
pub struct EntryPoint {
    pub name: Vec<u8>,
    /// The SPIR-V execution model.
    pub model: u32,
    pub uses: Vec<Use>,
}

#[derive(Debug)]
pub struct Module {
    pub entry_points: Vec<EntryPoint>,
    /// It can reach buffers through device addresses.
    pub addresses: bool,
}

#[derive(Default)]
struct Function {
    calls: Vec<u32>,
    /// Descriptor variables, each with an array element.
    variables: BTreeSet<(u32, Option<u32>)>,
}

#[derive(Default)]
struct Parser {
    /// By target and decoration, the first operand.
    decorations: FastMap<(u32, u32), u32>,
    /// By structure and decoration, how many members have it.
    member_decorations: FastMap<(u32, u32), usize>,
    member_counts: FastMap<u32, usize>,
    /// From a pointer type or a variable to the type that it points to.
    pointees: FastMap<u32, u32>,
    array_elements: FastMap<u32, u32>,
    constants: FastMap<u32, u32>,
    functions: BTreeMap<u32, Function>,
    function: u32,
    entry_points: Vec<(u32, EntryPoint)>,
    addresses: bool,
}

/// Returns `None` for a module that is malformed or declares its descriptors in an unknown way.
pub fn reflect(words: &[u32]) -> Option<Module> {
    let mut rest = words.get(HEADER_WORDS..).filter(|_| words[0] == MAGIC)?;
    let mut parser = Parser::default();
    while let Some(&first) = rest.first() {
        let (instruction, after) = rest.split_at_checked((first >> 16) as usize)?;
        parser.instruction(first & 0xffff, instruction.get(1..)?)?;
        rest = after;
    }
    let entry_points = std::mem::take(&mut parser.entry_points).into_iter();
    let entry_points = entry_points.map(|(function, entry)| EntryPoint {
        uses: parser.uses(function),
        ..entry
    });
    Some(Module {
        entry_points: entry_points.collect(),
        addresses: parser.addresses,
    })
}

impl Parser {
    fn instruction(&mut self, opcode: u32, operands: &[u32]) -> Option<()> {
        match (opcode, operands) {
            (op::DECORATION_GROUP | op::UNTYPED_VARIABLE, _) => return None,
            (op::CAPABILITY, [PHYSICAL_STORAGE_BUFFER_ADDRESSES]) => self.addresses = true,
            (op::ENTRY_POINT, &[model, function, ref name @ ..]) => {
                let name = name.iter().flat_map(|word| word.to_le_bytes());
                let name = name.take_while(|&byte| byte != 0).collect();
                let uses = Vec::new();
                self.entry_points
                    .push((function, EntryPoint { name, model, uses }));
            }
            (op::DECORATE, &[target, decoration, ref values @ ..]) => {
                let value = values.first().copied().unwrap_or(0);
                self.decorations.insert((target, decoration), value);
            }
            (op::MEMBER_DECORATE, &[target, _, decoration, ..]) => {
                *self
                    .member_decorations
                    .entry((target, decoration))
                    .or_default() += 1;
            }
            (op::TYPE_STRUCT, &[id, ref members @ ..]) => {
                self.member_counts.insert(id, members.len());
            }
            (op::TYPE_ARRAY | op::TYPE_RUNTIME_ARRAY, &[id, element, ..]) => {
                self.array_elements.insert(id, element);
            }
            (op::TYPE_POINTER, &[id, _, pointee]) => {
                self.pointees.insert(id, pointee);
            }
            (op::VARIABLE, &[pointer, id, ..]) => {
                self.pointees.insert(id, *self.pointees.get(&pointer)?);
            }
            (op::CONSTANT, &[_, id, value, ..]) => {
                self.constants.insert(id, value);
            }
            (op::FUNCTION, &[_, id, ..]) => self.function = id,
            (op::FUNCTION_CALL, &[_, _, callee, ref arguments @ ..]) => {
                self.functions
                    .entry(self.function)
                    .or_default()
                    .calls
                    .push(callee);
                arguments.iter().for_each(|&id| self.name(id, None));
            }
            (op::ACCESS_CHAIN | op::IN_BOUNDS_ACCESS_CHAIN, &[_, _, base, index, ..]) => {
                self.name(base, self.constants.get(&index).copied());
            }
            (
                op::LOAD
                | op::IMAGE_TEXEL_POINTER
                | op::COPY_OBJECT
                | op::ACCESS_CHAIN
                | op::IN_BOUNDS_ACCESS_CHAIN
                | op::PTR_ACCESS_CHAIN,
                &[_, _, pointer, ..],
            ) => self.name(pointer, None),
            (op::STORE | op::COPY_MEMORY, &[target, source, ..]) => {
                self.name(target, None);
                self.name(source, None);
            }
            (op::SELECT | op::PHI, [_, _, ids @ ..]) => {
                ids.iter().for_each(|&id| self.name(id, None));
            }
            _ => {}
        }
        Some(())
    }

    /// Notes that the current function names `id`, if that is a descriptor's variable.
    fn name(&mut self, id: u32, index: Option<u32>) {
        if self.decorations.contains_key(&(id, BINDING)) {
            let pointee = self.pointees.get(&id);
            let is_array = pointee.is_some_and(|ty| self.array_elements.contains_key(ty));
            let function = self.functions.entry(self.function).or_default();
            function
                .variables
                .insert((id, if is_array { index } else { Some(0) }));
        }
    }

    /// Whether a variable, or every member of its block, has a decoration.
    fn declared(&self, variable: u32, decoration: u32) -> bool {
        let on_members = || {
            let ty = self.pointees.get(&variable)?;
            let block = *self.array_elements.get(ty).unwrap_or(ty);
            let decorated = self.member_decorations.get(&(block, decoration))?;
            Some(decorated >= self.member_counts.get(&block)?)
        };
        self.decorations.contains_key(&(variable, decoration)) || on_members() == Some(true)
    }

    fn uses(&self, entry: u32) -> Vec<Use> {
        let (mut seen, mut open) = (BTreeSet::from([entry]), vec![entry]);
        let mut variables = BTreeSet::new();
        while let Some(id) = open.pop() {
            if let Some(function) = self.functions.get(&id) {
                variables.extend(function.variables.iter().copied());
                open.extend(function.calls.iter().filter(|&&callee| seen.insert(callee)));
            }
        }
        let decoration = |id, kind| self.decorations.get(&(id, kind)).copied().unwrap_or(0);
        let uses = variables.into_iter().map(|(id, element)| Use {
            set: decoration(id, DESCRIPTOR_SET),
            binding: decoration(id, BINDING),
            element,
            readable: !self.declared(id, NON_READABLE),
            writable: !self.declared(id, NON_WRITABLE),
        });
        uses.collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `main` calls a function that reads element 2 of a read-only array of blocks at binding 3.
    /// Binding 4 is named only by a function that nothing calls.
    fn module() -> Vec<u32> {
        let instructions: &[(u32, &[u32])] = &[
            (op::ENTRY_POINT, &[5, 20, u32::from_le_bytes(*b"main"), 0]),
            (op::DECORATE, &[10, DESCRIPTOR_SET, 1]),
            (op::DECORATE, &[10, BINDING, 3]),
            (op::DECORATE, &[11, BINDING, 4]),
            (op::MEMBER_DECORATE, &[2, 0, NON_WRITABLE]),
            (op::TYPE_STRUCT, &[2, 1]),
            (op::CONSTANT, &[1, 5, 2]),
            (op::TYPE_RUNTIME_ARRAY, &[3, 2]),
            (op::TYPE_POINTER, &[4, 12, 3]),
            (op::VARIABLE, &[4, 10, 12]),
            (op::VARIABLE, &[4, 11, 12]),
            (op::FUNCTION, &[1, 20, 0, 1]),
            (op::FUNCTION_CALL, &[1, 30, 21]),
            (op::FUNCTION, &[1, 21, 0, 1]),
            (op::ACCESS_CHAIN, &[4, 31, 10, 5]),
            (op::FUNCTION, &[1, 22, 0, 1]),
            (op::LOAD, &[3, 32, 11]),
        ];
        let mut words = vec![MAGIC, 0x1_0000, 0, 40, 0];
        for (opcode, operands) in instructions {
            words.push((operands.len() as u32 + 1) << 16 | opcode);
            words.extend(*operands);
        }
        words
    }

    #[test]
    fn only_reachable_descriptors_count_as_they_are_declared() {
        let module = reflect(&module()).unwrap();
        assert_eq!(module.entry_points[0].name, b"main");
        let expected = Use {
            set: 1,
            binding: 3,
            element: Some(2),
            readable: true,
            writable: false,
        };
        assert_eq!(module.entry_points[0].uses, [expected]);
    }

    #[test]
    fn faults_of_random_kinds_in_a_module_are_read_or_refused() {
        let (mut random, mut read) = (crate::loader::util::random(8), 0);
        for _ in 0..20_000 {
            let mut words = module();
            for _ in 0..=random(6) {
                let (at, from) = (random(words.len()), random(words.len()));
                match random(5) {
                    0 => words[at] ^= 1 << random(32),
                    // Small ids make cycles of calls and of types.
                    1 => words[at] = random(40) as u32,
                    2 => words[at] = words[at] & !0xffff | random(256) as u32,
                    3 => words.swap(at, from),
                    _ => words.extend_from_within(at.min(from)..at.max(from)),
                }
            }
            if let Some(module) = reflect(&words) {
                read += 1;
                // Nothing is made up: a use has a set and a binding that the module spells out.
                let mut uses = module.entry_points.iter().flat_map(|entry| &entry.uses);
                assert!(uses.all(|u| {
                    [u.set, u.binding]
                        .iter()
                        .all(|n| *n == 0 || words.contains(n))
                }));
            }
        }
        assert!((2_000..18_000).contains(&read), "{read} were read");
    }

    #[test]
    fn faults_in_a_module_never_panic() {
        let words = module();
        let mut refused = 0;
        for index in 0..words.len() {
            refused += usize::from(reflect(&words[..index]).is_none());
            for word in [0, 1, 3, 20, 0x1_0000, 0x2_0039, u32::MAX] {
                let mut broken = words.clone();
                broken[index] = word;
                refused += usize::from(reflect(&broken).is_none());
            }
        }
        assert!(refused > words.len());
    }
}
