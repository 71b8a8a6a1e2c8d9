// An interpreter of PTX, the assembly language that nvcc puts into the fatbin. So the tests run the
// kernels as NVIDIA's compiler understood them. It knows the instructions that they need.
#pragma once

#include <array>
#include <random>
#include <string>
#include <unordered_set>
#include <vector>

#include "memory.h"

namespace stand_in {

inline constexpr int kLanes = 32;

// Numbers of up to 32 bits take the first half. A predicate is a mask in the first word.
union alignas(64) Register {
  uint32_t narrow[kLanes];
  uint64_t wide[kLanes];
};

enum SpecialRegister { kThread, kBlockThreads, kBlock, kBlocks, kSpecialRegisters };

// What a kernel did, for benchmarks/gpu_kernels.py. A *wavefront* is one turn of the cache that
// serves global and shared memory: one line of 128 bytes, or one word from each of 32 banks.
struct Work {
  int64_t instructions = 0, lane_instructions = 0, single_operations = 0, double_operations = 0;
  int64_t wavefronts = 0, requested_bytes = 0, sector_bytes = 0;
  std::unordered_set<uint64_t> sectors_read, sectors_written;
};

struct Launch {
  DeviceMemory& memory;
  int device;
  unsigned blocks, threads, shared_bytes;
  std::vector<char> arguments;
  Work* work = nullptr;  // if it is counted; warps then stay whole, as they mostly do on a GPU

  std::vector<char> shared{};
  std::vector<Range*> last_ranges{};          // by instruction
  uint32_t first_block_id = 0, block_id = 0;  // unique over all launches
};

struct Warp {
  Launch* launch;
  std::vector<Register> registers;
  std::vector<char> local;  // [lanes, bytes]
  uint32_t alive, waiting;
  uint32_t favoured;               // these lanes run ahead of the others until they must wait
  std::array<int, kLanes> places;  // in the code
};

struct Instruction {
  enum Flow { kPlain, kBranch, kExit, kWarpMeeting, kBlockBarrier };
  void (*run)(Warp&, const Instruction&, uint32_t lanes) = nullptr;
  Flow flow = kPlain;
  int guard = -1;
  uint32_t guard_inversion = 0;
  std::array<int, 5> operands{};  // registers; for an access, the address is the last
  int64_t offset = 0;             // of an address, or a branch's target
  int place = 0;
  bool has_wide_address = false, is_counted = true;
  int single_operations = 0, double_operations = 0;
};

struct Kernel {
  std::string name;
  std::vector<Instruction> code;
  int register_count = kSpecialRegisters;
  std::vector<std::pair<int, Register>> constants;
  size_t argument_bytes = 0, local_bytes = 0;
  unsigned most_threads = 1024;
};

// One line of PTX, while it is translated. Its operands are counted with braces undone.
class Statement {
 public:
  virtual ~Statement() = default;
  // These return a register for the operand, converted if its width is not the instruction's.
  virtual int source(size_t operand, size_t bytes) = 0;
  virtual int target(size_t operand, size_t bytes, bool is_signed) = 0;
  virtual int predicate(size_t operand) = 0;
  virtual void take_address(size_t operand) = 0;

  std::vector<std::string> parts;  // of the opcode, between its dots
  std::vector<std::string> operands;
  Instruction made;
};

// instructions.cpp. Fills `statement.made`, or leaves it without `run` and flow.
void translate(Statement& statement);
void (*resizing(bool widens, bool is_signed))(Warp&, const Instruction&, uint32_t);

// parser.cpp. `text` runs from ".entry" to the closing brace.
Kernel parse_kernel(const std::string& name, const std::string& text);

// executor.cpp. Blocks, warps and lanes run in shuffled order. Throws Fault.
void execute(const Kernel& kernel, Launch& launch, std::mt19937& draw);

}  // namespace stand_in
