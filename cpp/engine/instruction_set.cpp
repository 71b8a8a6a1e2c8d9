#include "engine/instruction_set.h"

#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <stdexcept>

#include "engine/codegen/x86.h"

namespace torchmlip {

namespace baseline {
extern const KernelSet kKernels;
}
namespace avx2 {
extern const KernelSet kKernels;
}
namespace avx512 {
extern const KernelSet kKernels;
}

namespace {

struct Target {
  std::string name;
  const KernelSet* kernels;
};

std::deque<Target>& targets() {
  static std::deque<Target> found = [] {
    std::deque<Target> list;
#ifdef MLIP_X86_KERNELS
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (has_avx2 && !codegen::may_run_written_code()) {
      std::fputs(
          "Warning: this system forbids torchmlip to write machine code, so it uses kernels that "
          "are several times slower. Ask for executable memory to be allowed.\n",
          stderr);
    } else if (has_avx2) {
      if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
          __builtin_cpu_supports("avx512vl")) {
        list.push_back({"avx512", &avx512::kKernels});
      }
      list.push_back({"avx2", &avx2::kKernels});
    }
#endif
    list.push_back({"baseline", &baseline::kKernels});
    return list;
  }();
  return found;
}

const Target* find_target(const std::string& name) {
  std::string names;
  for (const Target& target : targets()) {
    if (target.name == name) return &target;
    names += (names.empty() ? "" : ", ") + target.name;
  }
  throw std::runtime_error(
      "The instruction set '" + name +
      "' is not available on this CPU. Unset TORCHMLIP_ISA, or choose from: " + names + ".");
}

std::atomic<const Target*>& active_target() {
  static std::atomic<const Target*> active = [] {
    const char* requested = std::getenv("TORCHMLIP_ISA");
    return requested && *requested ? find_target(requested) : &targets().front();
  }();
  return active;
}

}  // namespace

std::vector<std::string> available_instruction_sets() {
  std::vector<std::string> names;
  for (const Target& target : targets()) names.push_back(target.name);
  return names;
}

std::string instruction_set() { return active_target().load()->name; }

void use_instruction_set(const std::string& name) { active_target() = find_target(name); }

const KernelSet& cpu_kernel_set() { return *active_target().load()->kernels; }

const KernelSet& baseline_kernel_set() { return baseline::kKernels; }

void torchmlip_add_kernel_set(const char* name, const KernelSet* kernels) {
  targets().push_back({name, kernels});
}

}  // namespace torchmlip
