#include "engine/codegen/trace.h"

#include <algorithm>

namespace torchmlip::codegen {

Value operator+(Value a, Value b) {
  if (!a.trace || !b.trace) return a.trace ? a : b;
  Trace& trace = *a.trace;
  // A dual's product is a sum of two. Added one by one, each becomes a multiply-add.
  if (const Node sum = trace.node_of(b); sum.kind == Node::kAdd) {
    const Value first{&trace, sum.first}, second{&trace, sum.second};
    if (trace.node_of(first).kind == Node::kMultiply &&
        std::min(sum.first, sum.second) + 2 == b.node &&
        trace.node_of(second).kind == Node::kMultiply) {
      return a + first + second;
    }
  }
  return trace.add_node({Node::kAdd, trace.in_memory(a).node, trace.in_memory(b).node});
}

Value operator*(Value a, Value b) {
  if (!a.trace || !b.trace) return {};
  Trace& trace = *a.trace;
  if (trace.node_of(a).kind == Node::kOne) return b;
  if (trace.node_of(b).kind == Node::kOne) return a;
  return trace.add_node({Node::kMultiply, a.node, b.node});
}

void Trace::begin_block(bool is_loop) {
  blocks.push_back({is_loop});
  reads_.clear();
}

Value Trace::constant(double number) {
  const auto [place, is_new] = constant_places_.try_emplace(number, std::ssize(constants));
  if (is_new) constants.push_back(number);
  return broadcast({kConstants, place->second * number_bytes});
}

void Trace::store(Address address, Value value) {
  blocks.back().stores.emplace_back(address, value.trace ? in_memory(value).node : -1);
}

void Trace::add_to(Address address, Value value) {
  if (value.trace) store(address, load(address) + value);
}

int Trace::carry(Value term) {
  const int slot = int(blocks.back().carried.size());
  const Value sum = carried(slot) + term;
  blocks.back().carried.push_back(sum.node);
  return slot;
}

Value Trace::add_node(const Node& node) {
  blocks.back().nodes.push_back(node);
  return {this, int(blocks.back().nodes.size()) - 1};
}

Value Trace::read(Node::Kind kind, Address address) {
  Value& value = reads_[address];
  if (!value.trace) value = add_node({.kind = kind, .address = address});
  return value;
}

// The one, as a number that an instruction can read.
Value Trace::in_memory(Value value) {
  return node_of(value).kind == Node::kOne ? constant(1) : value;
}

}  // namespace torchmlip::codegen
