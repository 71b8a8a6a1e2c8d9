// A polynomial's terms, from the tensors that python/torchmlip/ops/polynomial.py describes.
#pragma once

#include "engine/codegen/routines.h"
#include "engine/kernel_jobs.h"
#include "ops/checks.h"

namespace torchmlip {

// Keeps what `terms` points to alive.
class PolynomialPlan {
 public:
  PolynomialPlan(const Checker& check, const at::Tensor& pairs, const at::Tensor& slots,
                 const at::Tensor& term_slots, int64_t input_width, int64_t output_width) {
    const auto copy = [&]<class Record>(Record, const at::Tensor& tensor) {
      const at::Tensor host = on_host(tensor);
      return std::vector(records_of<Record>(host), records_of<Record>(host) + host.size(0));
    };
    const auto own_pairs = copy(PolynomialPair{}, check.typed(pairs, "pairs", at::kInt, {-1, 3}));
    const auto own_slots = copy(PolynomialSlot{}, check.typed(slots, "slots", at::kInt, {-1, 2}));
    const auto places = copy(int32_t{}, check.typed(term_slots, "term_slots", at::kInt, {-1}));
    terms = {int(input_width),
             int(output_width),
             int(own_pairs.size()),
             int(own_slots.size()),
             int(places.size()),
             own_pairs.data(),
             own_slots.data(),
             places.data(),
             {},
             nullptr};
    check_terms(terms.pairs, terms.slots);
    routines_ = polynomial_routines(terms);
    terms.routines = routines_.get();
    const auto upload = [&](const auto& values) { return check.upload(values, kept_); };
    if (!check.device().is_cpu()) terms.gathered = GatheredTables(terms).placed(upload);
    terms.pairs = upload(own_pairs), terms.slots = upload(own_slots);
    terms.term_slots = upload(places);
  }

  at::Tensor checked_coefficients(const Checker& check, const at::Tensor& coefficients,
                                  int64_t elements, int64_t channels) const {
    TORCH_CHECK(channels % kChannelBlock == 0, "pad channels to a multiple of ", kChannelBlock);
    return check.real(coefficients, "coefficients",
                      {elements, channels / kChannelBlock, terms.term_count, kChannelBlock});
  }

  PolynomialTerms terms;

 private:
  void check_terms(const PolynomialPair* pairs, const PolynomialSlot* slots) const {
    TORCH_CHECK(all_below(terms.term_slots, terms.term_count, terms.slot_count),
                "term_slots must lie between 0 and ", terms.slot_count - 1);
    const auto is_factor = [&](int32_t index) { return index >= 0 && index <= terms.input_width; };
    int32_t term_end = 0;
    for (int p = 0; p < terms.pair_count; ++p) {
      const PolynomialPair pair = pairs[p];
      TORCH_CHECK(is_factor(pair.first) && is_factor(pair.second) && pair.term_end >= term_end,
                  "pair ", p, " does not fit the input or is out of order");
      term_end = pair.term_end;
    }
    TORCH_CHECK(term_end == terms.term_count, "the pairs must cover all terms");
    for (int s = 0; s < terms.slot_count; ++s) {
      const PolynomialSlot slot = slots[s];
      TORCH_CHECK(is_factor(slot.third) && slot.output >= 0 && slot.output < terms.output_width,
                  "slot ", s, " does not fit the input or the output");
    }
  }

  std::vector<at::Tensor> kept_;
  std::shared_ptr<const Routines> routines_;
};

}  // namespace torchmlip
