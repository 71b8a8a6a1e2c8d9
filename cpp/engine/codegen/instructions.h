// A block's operations as a CPU is to run them, before they have registers.
#pragma once

#include <array>

#include "engine/codegen/trace.h"

namespace torchmlip::codegen {

// Its result and operands are nodes of the block, and -1 where there is none.
struct Instruction {
  enum Kind { kAdd, kMultiply, kMultiplyAdd, kStore } kind;
  int result;
  std::array<int, 3> operands;  // the addend of a multiply-add is the last
  Address address{};            // of a store
};

// It leaves out what no store and no carried sum needs, and fuses products into their sums.
std::vector<Instruction> instructions_of(const Block& block);

}  // namespace torchmlip::codegen
