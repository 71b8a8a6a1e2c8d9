#include "engine/codegen/x86.h"

#include <sys/mman.h>

#include <cerrno>
#include <cstring>
#include <stdexcept>
#include <system_error>

namespace torchmlip::codegen {
namespace {

int bit(int number, int place) { return number >> place & 1; }

}  // namespace

void Assembler::compute(Arithmetic operation, int target, int second, const Operand& last) {
  const bool is_double = number_bytes_ == 8, is_fused = operation >= kFma132;
  vector({is_fused ? 2 : 1, operation, is_fused || is_double, is_double}, target, second, last,
         last.kind == Operand::kBroadcast ? number_bytes_ : vector_bytes_);
}

void Assembler::load(int target, const Operand& source) {
  if (source.kind != Operand::kBroadcast) {
    return vector({1, 0x10, false, false}, target, 0, source, vector_bytes_);  // VMOVUPS
  }
  const bool is_double = number_bytes_ == 8;  // VBROADCASTSD or VBROADCASTSS
  vector({2, 0x18 + is_double, true, is_double && vector_bytes_ == 64}, target, 0,
         at(General(source.number), source.offset), number_bytes_);
}

void Assembler::store(const Operand& target, int source) {
  vector({1, 0x11, false, false}, source, 0, target, vector_bytes_);
}

void Assembler::move(General target, const void* address) {
  put({0x48 | bit(target, 3), 0xb8 | (target & 7)});
  for (int byte = 0; byte < 8; ++byte)
    put({int(reinterpret_cast<uint64_t>(address) >> 8 * byte & 0xff)});
}

void Assembler::add(General target, int64_t number) {
  integer(0x81, 0, in_register(target));
  put_32(number);
}

void Assembler::multiply(General target, const Operand& source, int64_t factor) {
  integer(0x69, target, source);
  put_32(factor);
}

void Assembler::align_down(General target) {
  integer(0x81, 4, in_register(target));
  put_32(-64);
}

void Assembler::push(General source) { put({0x40 | bit(source, 3), 0x50 | (source & 7)}); }
void Assembler::pop(General target) { put({0x40 | bit(target, 3), 0x58 | (target & 7)}); }

void Assembler::jump_unless_equal(General first, General second, int64_t place) {
  integer(0x3b, first, in_register(second));
  put({0x0f, 0x85});
  put_32(place - (std::ssize(code) + 4));
}

// The VEX or the EVEX prefix, which hold the registers' upper bits inverted.
void Assembler::vector(Encoding encoding, int first, int second, const Operand& last, int unit) {
  const int upper = !bit(first, 3) << 7 | !bit(last.number, 4) << 6 | !bit(last.number, 3) << 5;
  const int middle = encoding.is_wide << 7 | (~second & 15) << 3 | 4 | encoding.has_prefix;
  if (vector_bytes_ == 64) {
    put({0x62, upper | !bit(first, 4) << 4 | encoding.map, middle,
         0x40 | (last.kind == Operand::kBroadcast) << 4 | !bit(second, 4) << 3});
  } else {
    put({0xc4, upper | encoding.map, middle});
  }
  put({encoding.opcode});
  operands(first, last, vector_bytes_ == 64 ? unit : 1);
}

void Assembler::integer(int opcode, int first, const Operand& last) {
  put({0x48 | bit(first, 3) << 2 | bit(last.number, 3), opcode});
  operands(first, last, 1);
}

// The bytes ModR/M and SIB, and the offset. One of a single byte counts in `unit`s.
void Assembler::operands(int first, const Operand& last, int unit) {
  const int registers = (first & 7) << 3 | (last.number & 7);
  if (last.kind == Operand::kRegister) return put({0xc0 | registers});
  const int64_t units = last.offset / unit;
  const bool is_short = last.offset % unit == 0 && units == int8_t(units);
  put({(is_short ? 0x40 : 0x80) | registers});
  if ((last.number & 7) == kRsp) put({0x24});
  is_short ? put({int(units & 0xff)}) : put_32(last.offset);
}

void Assembler::put_32(int64_t number) {
  if (number != int32_t(number)) throw std::length_error("an offset exceeds 32 bits");
  for (int byte = 0; byte < 4; ++byte) put({int(number >> 8 * byte & 0xff)});
}

ExecutableCode::ExecutableCode(const std::vector<uint8_t>& code)
    : bytes_(code.size()),
      pages_(mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0)) {
  if (pages_ == MAP_FAILED) throw std::system_error(errno, std::generic_category());
  std::memcpy(pages_, code.data(), bytes_);
  if (mprotect(pages_, bytes_, PROT_READ | PROT_EXEC) == 0) return;
  const int cause = errno;
  munmap(pages_, bytes_);
  throw std::system_error(cause, std::generic_category());
}

ExecutableCode::~ExecutableCode() { munmap(pages_, bytes_); }

bool may_run_written_code() {
  try {
    return ExecutableCode({0xc3}).entry();
  } catch (const std::system_error&) {
    return false;
  }
}

}  // namespace torchmlip::codegen
