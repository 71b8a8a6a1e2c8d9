#include "engine/codegen/instructions.h"

namespace torchmlip::codegen {
namespace {

bool is_computed(const Node& node) {
  return node.kind == Node::kAdd || node.kind == Node::kMultiply;
}

// By node; zero for one that is not needed.
std::vector<int> count_uses(const Block& block) {
  std::vector<int> uses(block.nodes.size());
  for (const auto& [address, node] : block.stores) {
    if (node >= 0) ++uses[node];
  }
  for (const int node : block.carried) ++uses[node];
  for (int index = int(uses.size()) - 1; index >= 0; --index) {
    const Node& node = block.nodes[index];
    if (uses[index] && is_computed(node)) ++uses[node.first], ++uses[node.second];
  }
  return uses;
}

}  // namespace

std::vector<Instruction> instructions_of(const Block& block) {
  const std::vector<Node>& nodes = block.nodes;
  std::vector<int> uses = count_uses(block), fused(nodes.size(), -1);
  for (int sum = 0; sum < std::ssize(nodes); ++sum) {
    if (!uses[sum] || nodes[sum].kind != Node::kAdd) continue;
    for (const int term : {nodes[sum].first, nodes[sum].second}) {
      if (nodes[term].kind == Node::kMultiply && uses[term] == 1) fused[sum] = term;
    }
    if (fused[sum] >= 0) uses[fused[sum]] = 0;
  }

  // A value is stored as soon as it is known, which frees its register.
  std::vector<Instruction> found;
  std::multimap<int, Instruction> stores;
  for (const auto& [address, node] : block.stores) {
    const Instruction store{Instruction::kStore, -1, {node, -1, -1}, address};
    if (node >= 0 && is_computed(nodes[node])) {
      stores.emplace(node, store);
    } else {
      found.push_back(store);
    }
  }
  auto store = stores.begin();
  for (int index = 0; index < std::ssize(nodes); ++index) {
    const Node& node = nodes[index];
    if (!uses[index] || !is_computed(node)) continue;
    if (const int product = fused[index]; product >= 0) {
      const int addend = product == node.first ? node.second : node.first;
      found.push_back({Instruction::kMultiplyAdd,
                       index,
                       {nodes[product].first, nodes[product].second, addend}});
    } else {
      const auto kind = node.kind == Node::kAdd ? Instruction::kAdd : Instruction::kMultiply;
      found.push_back({kind, index, {node.first, node.second, -1}});
    }
    for (; store != stores.end() && store->first == index; ++store) found.push_back(store->second);
  }
  return found;
}

}  // namespace torchmlip::codegen
