// A polynomial's terms, from the tensors that python/torchmlip/ops/polynomial.py describes.
#pragma once

#include "kernels/arguments.h"
#include "ops/checks.h"

namespace torchmlip {

// Keeps what `terms` points to alive.
class PolynomialPlan {
 public:
  PolynomialPlan(const Checker& check, const at::Tensor& pairs, const at::Tensor& slots,
                 const at::Tensor& term_slots, int64_t input_width, int64_t output_width)
      : pairs_(check.typed(pairs, "pairs", at::kInt, {-1, 3})),
        slots_(check.typed(slots, "slots", at::kInt, {-1, 2})),
        term_slots_(check.indices<int32_t>(term_slots, "term_slots", {-1}, slots.size(0))) {
    terms = {int(input_width),
             int(output_width),
             int(pairs.size(0)),
             int(slots.size(0)),
             int(term_slots.numel()),
             records_of<PolynomialPair>(pairs_),
             records_of<PolynomialSlot>(slots_),
             records_of<int32_t>(term_slots_)};
    check_terms(records_of<PolynomialPair>(on_host(pairs_)),
                records_of<PolynomialSlot>(on_host(slots_)));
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

  at::Tensor pairs_, slots_, term_slots_;
};

}  // namespace torchmlip
