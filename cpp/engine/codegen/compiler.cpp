#include "engine/codegen/compiler.h"

#include <algorithm>
#include <climits>
#include <cstring>
#include <optional>
#include <stdexcept>

#include "engine/codegen/instructions.h"

namespace torchmlip::codegen {
namespace {

// The arguments arrive in the first three. The count becomes the end of the records.
constexpr General kArrayList = kRdi, kRecord = kRsi, kRecordsEnd = kRdx, kFirstRecord = kR12;
constexpr General kBases[kStack + 1] = {kRax, kRcx, kRbx, kR8,  kR9,  kR10,
                                        kR11, kR13, kR14, kR15, kRbp, kRsp};
constexpr General kCalleeSaved[] = {kRbx, kRbp, kR12, kR13, kR14, kR15};
constexpr int kMostStackBytes = 1 << 18;
constexpr int kNever = INT_MAX;

Operand operand_at(Address address, Operand::Kind kind = Operand::kMemory) {
  return {kind, kBases[address.array], address.offset};
}

// Gives a block's values their registers. When none is free, the value that is needed last gives
// way (Belady's rule). One that came from memory is read again, and any other goes to the stack.
class BlockWriter {
 public:
  BlockWriter(const Trace& trace, const Block& block, Assembler& assembler)
      : assembler_(assembler),
        vector_bytes_(trace.vector_bytes),
        instructions_(instructions_of(block)),
        values_(block.nodes.size()),
        held_(trace.registers(), -1),
        pinned_(int(block.carried.size())) {
    for (int time = int(instructions_.size()) - 1; time >= 0; --time) {
      for (const int value : instructions_[time].operands) {
        if (value >= 0) values_[value].uses.push_back(time);
      }
    }
    for (size_t value = 0; value < values_.size(); ++value) {
      const Node& node = block.nodes[value];
      if (node.kind == Node::kCarried && !values_[value].uses.empty()) hold(int(value), node.first);
      if (node.kind == Node::kLoad) values_[value].home = operand_at(node.address);
      if (node.kind == Node::kBroadcast)
        values_[value].home = operand_at(node.address, Operand::kBroadcast);
    }
  }

  // Returns the bytes of the stack that it needs.
  int64_t write() {
    for (const Instruction& instruction : instructions_) {
      write(instruction);
      ++time_;
    }
    return stack_bytes_;
  }

 private:
  struct State {
    std::vector<int> uses;  // the times, the next one last
    int in_register = -1;
    std::optional<Operand> home;
  };

  int next_use(int value) const {
    return values_[value].uses.empty() ? kNever : values_[value].uses.back();
  }
  int register_of(int value) const { return values_[value].in_register; }
  void hold(int value, int number) { held_[values_[value].in_register = number] = value; }

  void release(int value) {
    if (register_of(value) >= 0) held_[register_of(value)] = -1;
    values_[value].in_register = -1;
  }

  // How gladly a value gives way. One that must be stored first costs more.
  int64_t idleness(int value) const {
    if (value < 0) return INT64_MAX;
    return (int64_t{next_use(value)} - time_) * (values_[value].home ? 2 : 1);
  }

  // Never one of this instruction's operands, or of a carried sum.
  int idlest_register() const {
    int best = -1;
    for (int number = pinned_; number < std::ssize(held_); ++number) {
      if (held_[number] >= 0 && std::ranges::count(instructions_[time_].operands, held_[number]))
        continue;
      if (best < 0 || idleness(held_[number]) > idleness(held_[best])) best = number;
    }
    return best;
  }

  int free_register() {
    const int number = idlest_register(), value = held_[number];
    if (value < 0) return number;
    if (!values_[value].home) {
      if (free_slots_.empty()) free_slots_.push_back(stack_bytes_ += vector_bytes_);
      values_[value].home = operand_at({kStack, free_slots_.back()});
      free_slots_.pop_back();
      assembler_.store(*values_[value].home, number);
    }
    release(value);
    return number;
  }

  // The operand that the instruction is to read from memory itself, or -1.
  int choose_folded(const Instruction& instruction) const {
    int best = -1;
    for (const int value : instruction.operands) {
      if (value < 0 || register_of(value) >= 0 || !assembler_.takes(*values_[value].home) ||
          std::ranges::count(instruction.operands, value) > 1) {
        continue;
      }
      if (best < 0 || next_use(value) > next_use(best)) best = value;
    }
    if (best < 0 || instruction.kind == Instruction::kStore) return -1;
    return next_use(best) == kNever || idleness(best) >= idleness(held_[idlest_register()]) ? best
                                                                                            : -1;
  }

  Operand operand_of(int value) const {
    return register_of(value) >= 0 ? in_register(register_of(value)) : *values_[value].home;
  }

  bool may_overwrite(int value) const {
    return register_of(value) >= 0 && next_use(value) == kNever;
  }

  void write(const Instruction& instruction) {
    for (const int value : instruction.operands) {
      if (value >= 0) values_[value].uses.pop_back();
    }
    const int folded = choose_folded(instruction);
    for (const int value : instruction.operands) {
      if (value < 0 || value == folded || register_of(value) >= 0) continue;
      hold(value, free_register());
      assembler_.load(register_of(value), *values_[value].home);
    }
    const int target = instruction.kind == Instruction::kStore         ? write_store(instruction)
                       : instruction.kind == Instruction::kMultiplyAdd ? write_fused(instruction)
                                                                       : write_plain(instruction);
    for (const int value : instruction.operands) {
      if (value < 0 || next_use(value) != kNever) continue;
      release(value);
      std::optional<Operand>& home = values_[value].home;
      if (home && home->number == kRsp) free_slots_.push_back(home->offset);
      home.reset();
    }
    if (instruction.result >= 0) hold(instruction.result, target);
  }

  // These three return the result's register. A carried sum is always the first term of an addition
  // or the addend of a multiply-add, and so stays in its register.
  int write_store(const Instruction& instruction) {
    const int value = instruction.operands[0];
    const int number = value < 0 ? free_register() : register_of(value);
    if (value < 0) assembler_.compute(kXor, number, number, in_register(number));
    assembler_.store(operand_at(instruction.address), number);
    return -1;
  }

  int write_plain(const Instruction& instruction) {
    int first = instruction.operands[0], second = instruction.operands[1];
    if (register_of(first) < 0) std::swap(first, second);
    const int target = may_overwrite(first)    ? register_of(first)
                       : may_overwrite(second) ? register_of(second)
                                               : free_register();
    assembler_.compute(instruction.kind == Instruction::kAdd ? kAdd : kMultiply, target,
                       register_of(first), operand_of(second));
    return target;
  }

  int write_fused(const Instruction& instruction) {
    auto [first, second, addend] = instruction.operands;
    if (register_of(first) < 0 || may_overwrite(second)) std::swap(first, second);
    if (may_overwrite(addend) || !may_overwrite(first)) {
      const int target = may_overwrite(addend) ? register_of(addend) : free_register();
      if (target != register_of(addend)) assembler_.load(target, operand_of(addend));
      assembler_.compute(kFma231, target, register_of(first), operand_of(second));
      return target;
    }
    if (register_of(addend) < 0) {
      assembler_.compute(kFma213, register_of(first), register_of(second), operand_of(addend));
    } else {
      assembler_.compute(kFma132, register_of(first), register_of(addend), operand_of(second));
    }
    return register_of(first);
  }

  Assembler& assembler_;
  const int vector_bytes_;
  const std::vector<Instruction> instructions_;
  std::vector<State> values_;  // by node
  std::vector<int> held_;      // by register: its node, or -1
  const int pinned_;           // the first registers hold a loop's sums
  std::vector<int64_t> free_slots_;
  int64_t stack_bytes_ = 0;  // the first slot holds the caller's stack pointer
  int time_ = 0;
};

bool reaches(const Block& block, int array) {
  const auto reads = [&](const Node& node) {
    return (node.kind == Node::kLoad || node.kind == Node::kBroadcast) &&
           node.address.array == array;
  };
  const auto writes = [&](const auto& store) { return store.first.array == array; };
  return std::ranges::any_of(block.nodes, reads) || std::ranges::any_of(block.stores, writes);
}

// Returns the bytes of the stack that it needs.
int64_t write_block(const Trace& trace, const Block& block, Assembler& assembler) {
  const auto point_to_arrays = [&](bool moving) {
    for (int array = 0; array < kMostArrays; ++array) {
      const Stride stride = block.is_loop ? trace.strides[array] : Stride{};
      if (moving != (stride.bytes != 0) || !reaches(block, array)) continue;
      const Operand given = at(kArrayList, 8 * array);
      if (moving) assembler.multiply(kBases[array], at(kRecord, 8 * stride.field), stride.bytes);
      moving ? assembler.add(kBases[array], given) : assembler.move(kBases[array], given);
    }
  };
  point_to_arrays(false);
  if (!block.is_loop) return BlockWriter(trace, block, assembler).write();
  for (int slot = 0; slot < std::ssize(block.carried); ++slot) {
    assembler.compute(kXor, slot, slot, in_register(slot));
  }
  assembler.move(kRecord, in_register(kFirstRecord));
  const int64_t start = std::ssize(assembler.code);
  point_to_arrays(true);
  const int64_t stack_bytes = BlockWriter(trace, block, assembler).write();
  assembler.add(kRecord, 8 * trace.record_fields);
  assembler.jump_unless_equal(kRecord, kRecordsEnd, start);
  return stack_bytes;
}

std::vector<uint8_t> code_of(const Trace& trace, const void* constants) {
  Assembler body(trace.vector_bytes, trace.number_bytes), whole = body;
  int64_t stack_bytes = 0;
  for (const Block& block : trace.blocks) {
    stack_bytes = std::max(stack_bytes, write_block(trace, block, body));
  }
  if (stack_bytes > kMostStackBytes) throw std::length_error("a routine needs too much stack");

  whole.begin_function();
  for (const General saved : kCalleeSaved) whole.push(saved);
  whole.move(kRax, in_register(kRsp));
  whole.add(kRsp, -stack_bytes - trace.vector_bytes);
  whole.align_down(kRsp);
  whole.move(at(kRsp, 0), kRax);
  whole.move(kBases[kConstants], constants);
  whole.move(kFirstRecord, in_register(kRecord));
  whole.multiply(kRecordsEnd, in_register(kRecordsEnd), 8 * trace.record_fields);
  whole.add(kRecordsEnd, in_register(kRecord));
  whole.code.insert(whole.code.end(), body.code.begin(), body.code.end());
  whole.move(kRsp, at(kRsp, 0));
  std::for_each(std::rbegin(kCalleeSaved), std::rend(kCalleeSaved),
                [&](General saved) { whole.pop(saved); });
  whole.end_function();
  return whole.code;
}

std::vector<char> packed_constants(const Trace& trace) {
  std::vector<char> bytes(trace.constants.size() * trace.number_bytes);
  for (size_t place = 0; place < trace.constants.size(); ++place) {
    const double exact = trace.constants[place];
    const float rounded = float(exact);
    const void* number = trace.number_bytes == 8 ? static_cast<const void*>(&exact) : &rounded;
    std::memcpy(&bytes[place * trace.number_bytes], number, trace.number_bytes);
  }
  return bytes;
}

}  // namespace

CompiledTrace::CompiledTrace(const Trace& trace)
    : constants_(packed_constants(trace)), code_(code_of(trace, constants_.data())) {}

}  // namespace torchmlip::codegen
