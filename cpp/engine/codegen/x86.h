// The few x86-64 instructions that routines consist of, in AVX2 or AVX-512, and memory to run them.
// The encodings are those of Intel's Software Developer's Manual, volume 2, chapter 2.
#pragma once

#include <cstdint>
#include <initializer_list>
#include <vector>

namespace torchmlip::codegen {

enum General {
  kRax,
  kRcx,
  kRdx,
  kRbx,
  kRsp,
  kRbp,
  kRsi,
  kRdi,
  kR8,
  kR9,
  kR10,
  kR11,
  kR12,
  kR13,
  kR14,
  kR15
};

// A register, or the memory at a general register plus an offset.
struct Operand {
  enum Kind { kRegister, kMemory, kBroadcast } kind;
  int number;
  int64_t offset = 0;
};

inline Operand in_register(int number) { return {Operand::kRegister, number}; }
inline Operand at(General base, int64_t offset) { return {Operand::kMemory, base, offset}; }

// By opcode. The digits of a multiply-add name its factors and then its addend, where 1 is the
// target, 2 the next register and 3 the last operand.
enum Arithmetic {
  kAdd = 0x58,
  kMultiply = 0x59,
  kXor = 0x57,
  kFma132 = 0x98,
  kFma213 = 0xa8,
  kFma231 = 0xb8
};

// It throws std::length_error for an offset that no instruction can hold.
class Assembler {
 public:
  Assembler(int vector_bytes, int number_bytes)
      : vector_bytes_(vector_bytes), number_bytes_(number_bytes) {}

  // AVX2 broadcasts only in a `load`.
  bool takes(const Operand& last) const {
    return last.kind != Operand::kBroadcast || vector_bytes_ == 64;
  }
  void compute(Arithmetic operation, int target, int second, const Operand& last);
  void load(int target, const Operand& source);
  void store(const Operand& target, int source);

  // On general registers:
  void move(General target, const Operand& source) { integer(0x8b, target, source); }
  void move(const Operand& target, General source) { integer(0x89, source, target); }
  void move(General target, const void* address);
  void add(General target, const Operand& source) { integer(0x03, target, source); }
  void add(General target, int64_t number);
  void multiply(General target, const Operand& source, int64_t factor);
  void align_down(General target);  // to 64 bytes
  void push(General source);
  void pop(General target);
  void jump_unless_equal(General first, General second, int64_t place);
  void begin_function() { put({0xf3, 0x0f, 0x1e, 0xfa}); }  // ENDBR64
  void end_function() { put({0xc3}); }

  std::vector<uint8_t> code;

 private:
  struct Encoding {
    int map, opcode;
    bool has_prefix, is_wide;  // the prefix 66, and the bit W
  };

  void vector(Encoding encoding, int first, int second, const Operand& last, int unit);
  void integer(int opcode, int first, const Operand& last);
  void operands(int first, const Operand& last, int unit);
  void put(std::initializer_list<int> bytes) {
    code.insert(code.end(), bytes.begin(), bytes.end());
  }
  void put_32(int64_t number);

  const int vector_bytes_, number_bytes_;
};

// Pages that hold code, and are never writable and executable at once.
class ExecutableCode {
 public:
  // It throws std::system_error if the system refuses.
  explicit ExecutableCode(const std::vector<uint8_t>& code);
  ExecutableCode(const ExecutableCode&) = delete;
  ~ExecutableCode();

  void* entry() const { return pages_; }

 private:
  const std::size_t bytes_;
  void* const pages_;
};

// Hardened systems may forbid it.
bool may_run_written_code();

}  // namespace torchmlip::codegen
