// The polynomial's routines: the bodies of kernels/polynomial.h, with their loops unrolled.
//
// By symmetry, a pair of factors meets only a few of the slots. So the terms fall into *groups*
// that share neither pairs nor slots, and a group's sums fit the registers. A loop takes a few
// groups through all atoms, so that their coefficients and their code stay in the nearest cache.
#include "kernels/polynomial.h"

#include <algorithm>
#include <numeric>

#include "engine/codegen/routines.h"
#include "engine/codegen/tracing.h"

namespace torchmlip::codegen {
namespace {

constexpr int kSpareRegisters = 6;      // beside a group's sums
constexpr int kMostCoefficients = 320;  // of one loop, with their tangents and gradients

// A polynomial of its own.
struct Group {
  std::vector<PolynomialPair> pairs;
  std::vector<PolynomialSlot> slots;
  std::vector<int32_t> term_slots;
  std::vector<int> places;  // of its terms among all
};

// The sums of one loop, for an array that several loops write: the first assigns, and the rest add.
class Results {
 public:
  Results(KindTrace& trace, RoutineArray array, int width)
      : trace_(trace), array_(array), sums_(width), is_written_(width) {}

  void add(int place, const Number& part) { sums_[place] += trace_.result_of(part); }

  void finish_loop(bool is_last) {
    for (size_t k = 0; k < sums_.size(); ++k) {
      const Address address = trace_.at(array_, k * trace_.kind.channels);
      if (is_written_[k]) {
        trace_.add_to(address, sums_[k]);
      } else if (sums_[k].trace || is_last) {
        trace_.store(address, sums_[k]);
        is_written_[k] = true;
      }
      sums_[k] = {};
    }
  }

 private:
  KindTrace& trace_;
  const RoutineArray array_;
  std::vector<Value> sums_;
  std::vector<char> is_written_;
};

class PolynomialRoutines final : public CachedRoutines {
 public:
  explicit PolynomialRoutines(const PolynomialTerms& terms)
      : CachedRoutines(1),
        input_width_(terms.input_width),
        output_width_(terms.output_width),
        pairs_(terms.pairs, terms.pairs + terms.pair_count),
        slots_(terms.slots, terms.slots + terms.slot_count),
        term_slots_(terms.term_slots, terms.term_slots + terms.term_count) {}

 private:
  void record(KindTrace& trace) const override {
    const RoutineKind& kind = trace.kind;
    const int64_t row_bytes = kind.channels * kind.number_bytes;
    for (const RoutineArray array : {kInputs, kInputTangents, kGradInputs}) {
      trace.strides[array] = {0, input_width_ * row_bytes};
    }
    trace.strides[kOutputs] = {0, output_width_ * row_bytes};

    const std::vector<Group> groups = split(trace.registers() - kSpareRegisters);
    const size_t most_terms =
        kMostCoefficients / (1 + kind.has_weight_tangents + kind.gives_grad_weights);
    Results outputs(trace, kOutputs, output_width_), gradients(trace, kGradInputs, input_width_);
    size_t next = 0;
    do {
      trace.begin_block(true);
      for (size_t terms = 0; next < groups.size(); terms += groups[next++].places.size()) {
        if (terms > 0 && terms + groups[next].places.size() > most_terms) break;
        record_group(trace, groups[next], outputs, gradients);
      }
      if (kind.gives_outputs) outputs.finish_loop(next == groups.size());
      if (kind.gives_grad_inputs) gradients.finish_loop(next == groups.size());
    } while (next < groups.size());
  }

  // With both the outputs and the gradient, the latter is that of the outputs' sum.
  void record_group(KindTrace& trace, const Group& group, Results& outputs,
                    Results& gradients) const {
    const RoutineKind& kind = trace.kind;
    const PolynomialTerms terms{input_width_,
                                output_width_,
                                int(group.pairs.size()),
                                int(group.slots.size()),
                                int(group.places.size()),
                                group.pairs.data(),
                                group.slots.data(),
                                group.term_slots.data(),
                                {},
                                nullptr};
    std::vector<Number> x, gradient(input_width_ + 1);
    std::vector<Number> sums(terms.slot_count), grad_slots(terms.slot_count);
    for (int i = 0; i < input_width_; ++i) x.push_back(trace.input(i * kind.channels));
    x.push_back({trace.one(), {}});
    const auto place_of = [&](int term) { return group.places[term] * int64_t{kChannelBlock}; };
    const auto coefficient = [&](int term) { return trace.weight(place_of(term)); };
    const auto grad_output = [&](int o) {
      return kind.gives_outputs ? trace.one() : trace.load(trace.at(kOutputs, o * kind.channels));
    };
    const auto on_term = [&](int term, const Number& grad_coefficient) {
      if (!kind.gives_grad_weights) return;
      trace.add_to(trace.at(kGradWeights, place_of(term)), trace.result_of(grad_coefficient));
    };
    MLIP_TARGET::polynomial_gradient<Number>(terms, coefficient, x.data(), grad_output, sums.data(),
                                             grad_slots.data(), gradient.data(), on_term);
    for (int s = 0; kind.gives_outputs && s < terms.slot_count; ++s) {
      outputs.add(group.slots[s].output, sums[s] * x[group.slots[s].third]);
    }
    for (int i = 0; kind.gives_grad_inputs && i < input_width_; ++i) gradients.add(i, gradient[i]);
  }

  // For each slot, the lowest slot that is linked to it through pairs.
  std::vector<int> linked_slots() const {
    std::vector<int> roots(slots_.size());
    std::iota(roots.begin(), roots.end(), 0);
    const auto root_of = [&](int slot) {
      while (roots[slot] != slot) slot = roots[slot] = roots[roots[slot]];
      return slot;
    };
    int begin = 0;
    for (const PolynomialPair& pair : pairs_) {
      for (int t = begin + 1; t < pair.term_end; ++t) {
        const int first = root_of(term_slots_[begin]), second = root_of(term_slots_[t]);
        roots[std::max(first, second)] = std::min(first, second);
      }
      begin = pair.term_end;
    }
    for (int& root : roots) root = roots[root];
    return roots;
  }

  // More linked slots than `most_slots` are cut into equal groups, which then repeat some pairs.
  std::vector<Group> split(int most_slots) const {
    std::map<int, std::vector<int>> linked;
    const std::vector<int> roots = linked_slots();
    for (size_t slot = 0; slot < roots.size(); ++slot) linked[roots[slot]].push_back(int(slot));
    std::vector<Group> groups;
    std::vector<std::pair<size_t, int32_t>> places(slots_.size());  // the group, and the slot in it
    for (const auto& [root, slots] : linked) {
      const size_t first = groups.size(), count = (slots.size() + most_slots - 1) / most_slots;
      groups.resize(first + count);
      for (size_t n = 0; n < slots.size(); ++n) {
        const size_t group = first + n * count / slots.size();
        places[slots[n]] = {group, int32_t(groups[group].slots.size())};
        groups[group].slots.push_back(slots_[slots[n]]);
      }
    }
    int term = 0;
    for (const PolynomialPair& pair : pairs_) {
      for (const int begin = term; term < pair.term_end; ++term) {
        const auto [index, slot] = places[term_slots_[term]];
        Group& group = groups[index];
        if (group.places.empty() || group.places.back() < begin) group.pairs.push_back(pair);
        group.places.push_back(term);
        group.term_slots.push_back(slot);
        group.pairs.back().term_end = int32_t(group.places.size());
      }
    }
    return groups;
  }

  const int input_width_, output_width_;
  const std::vector<PolynomialPair> pairs_;
  const std::vector<PolynomialSlot> slots_;
  const std::vector<int32_t> term_slots_;
};

}  // namespace
}  // namespace torchmlip::codegen

std::shared_ptr<const torchmlip::Routines> torchmlip::polynomial_routines(
    const PolynomialTerms& terms) {
  return std::make_shared<codegen::PolynomialRoutines>(terms);
}
