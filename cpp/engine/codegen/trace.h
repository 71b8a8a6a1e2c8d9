// A record of arithmetic on SIMD vectors. A kernel's body that runs on `Value`s leaves its
// operations here, with every index resolved, and without the products by zero and by one.
#pragma once

#include <compare>
#include <cstddef>
#include <cstdint>
#include <map>
#include <vector>

namespace torchmlip::codegen {

inline constexpr int kMostArrays = 10;
inline constexpr int kConstants = kMostArrays, kStack = kMostArrays + 1;  // two further arrays

struct Address {
  int array;
  int64_t offset;  // bytes
  auto operator<=>(const Address&) const = default;
};

struct Node {
  enum Kind { kOne, kLoad, kBroadcast, kCarried, kAdd, kMultiply } kind;
  int first = -1, second = -1;  // the operands; of kCarried, its slot
  Address address{};
};

// Straight code. A loop repeats it for each record, and carries sums from one to the next. They
// start as zero, and the next block may read them. No other value outlives its block.
struct Block {
  bool is_loop;
  std::vector<Node> nodes{};
  std::vector<std::pair<Address, int>> stores{};  // -1 stores zero
  std::vector<int> carried{};                     // by slot, the sum after an iteration
};

// In a loop, an array begins `bytes` times a field of the record further on.
struct Stride {
  int field = 0;
  int64_t bytes = 0;
};

class Trace;

// Zero by default.
struct Value {
  Trace* trace = nullptr;
  int node = -1;
};

Value operator+(Value a, Value b);
Value operator*(Value a, Value b);
inline void operator+=(Value& sum, Value term) { sum = sum + term; }

// Loads and stores may move within their block. So a block may load what it stores only to compute
// that very value.
class Trace {
 public:
  Trace(int vector_bytes, int number_bytes, int record_fields)
      : vector_bytes(vector_bytes), number_bytes(number_bytes), record_fields(record_fields) {}

  void begin_block(bool is_loop);

  Value one() { return add_node({Node::kOne}); }
  Value constant(double number);
  Value load(Address address) { return read(Node::kLoad, address); }
  Value broadcast(Address address) { return read(Node::kBroadcast, address); }
  void store(Address address, Value value);
  void add_to(Address address, Value value);

  Value carried(int slot) { return add_node({Node::kCarried, slot}); }
  // Adds to a new sum over the loop's iterations, and returns its slot.
  int carry(Value term);

  int registers() const { return vector_bytes == 64 ? 32 : 16; }
  int lanes() const { return vector_bytes / number_bytes; }

  const int vector_bytes, number_bytes, record_fields;
  Stride strides[kMostArrays];
  std::vector<Block> blocks;
  std::vector<double> constants;

 private:
  friend Value operator+(Value a, Value b);
  friend Value operator*(Value a, Value b);

  Node node_of(Value value) const { return blocks.back().nodes[value.node]; }
  Value add_node(const Node& node);
  Value read(Node::Kind kind, Address address);
  Value in_memory(Value value);

  std::map<Address, Value> reads_;  // of this block
  std::map<double, int64_t> constant_places_;
};

}  // namespace torchmlip::codegen
