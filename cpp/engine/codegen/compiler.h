// From a trace to a routine.
#pragma once

#include "engine/codegen/trace.h"
#include "engine/codegen/x86.h"

namespace torchmlip::codegen {

class CompiledTrace {
 public:
  explicit CompiledTrace(const Trace& trace);

  // A function of System V's calling convention, with the arguments of Routine::run.
  void* entry() const { return code_.entry(); }

 private:
  const std::vector<char> constants_;
  const ExecutableCode code_;
};

}  // namespace torchmlip::codegen
