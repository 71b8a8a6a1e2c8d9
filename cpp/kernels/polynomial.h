// The arithmetic of the sparse polynomial, for one lane of channels.
//
// Each product x[first] * x[second] is formed once and spread over slots, and each slot meets its
// third factor once, so a term costs one multiply-add forward and two for the gradient.
// `x` has input_width + 1 entries, the last being 1. `coefficient(t)` loads term t's coefficient.
// An Array is a pointer to numbers N, or anything that is indexed like one.
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// The numbers that either pass needs for x, its scratch and its result.
MLIP_INLINE int64_t scratch_numbers(const PolynomialTerms& terms) {
  return 2 * (terms.input_width + 1 + terms.slot_count) + terms.output_width;
}

// The outputs, from the `sums` that either pass leaves behind.
template <class N, class Array>
MLIP_INLINE void finish_polynomial(const PolynomialTerms terms, const Array x, const Array sums,
                                   Array y) {
  for (int o = 0; o < terms.output_width; ++o) y[o] = N{};
  for (int s = 0; s < terms.slot_count; ++s) {
    y[terms.slots[s].output] += sums[s] * x[terms.slots[s].third];
  }
}

// `sums` is scratch of slot_count entries.
template <class N, class Array, class Coefficient>
MLIP_INLINE void evaluate_polynomial(const PolynomialTerms terms, const Coefficient& coefficient,
                                     const Array x, Array sums, Array y) {
  for (int s = 0; s < terms.slot_count; ++s) sums[s] = N{};
  for (int p = 0, t = 0; p < terms.pair_count; ++p) {
    const PolynomialPair pair = terms.pairs[p];
    const N product = x[pair.first] * x[pair.second];
    for (; t < pair.term_end; ++t) sums[terms.term_slots[t]] += product * coefficient(t);
  }
  finish_polynomial<N>(terms, x, sums, y);
}

// The gradient of sum_o grad_output(o) * y[o] with respect to x; `on_term(t, gradient)` receives
// that of each coefficient. `sums` and `grad_slots` are scratch of slot_count entries.
template <class N, class Array, class Coefficient, class GradOutput, class OnTerm>
MLIP_INLINE void polynomial_gradient(const PolynomialTerms terms, const Coefficient& coefficient,
                                     const Array x, const GradOutput& grad_output, Array sums,
                                     Array grad_slots, Array gradient, const OnTerm& on_term) {
  for (int i = 0; i <= terms.input_width; ++i) gradient[i] = N{};
  for (int s = 0; s < terms.slot_count; ++s) {
    sums[s] = N{};
    grad_slots[s] = x[terms.slots[s].third] * grad_output(terms.slots[s].output);
  }
  for (int p = 0, t = 0; p < terms.pair_count;) {
    const int first = terms.pairs[p].first;
    N grad_first{};  // stays in registers for as long as the pairs share this factor
    do {
      const PolynomialPair pair = terms.pairs[p];
      const N product = x[first] * x[pair.second];
      N grad_product{};
      for (; t < pair.term_end; ++t) {
        const int slot = terms.term_slots[t];
        const auto factor = coefficient(t);
        grad_product += grad_slots[slot] * factor;
        on_term(t, grad_slots[slot] * product);
        sums[slot] += product * factor;
      }
      grad_first += grad_product * x[pair.second];
      gradient[pair.second] += grad_product * x[first];
    } while (++p < terms.pair_count && terms.pairs[p].first == first);
    gradient[first] += grad_first;
  }
  for (int s = 0; s < terms.slot_count; ++s) {
    gradient[terms.slots[s].third] += sums[s] * grad_output(terms.slots[s].output);
  }
}

}  // namespace torchmlip::MLIP_TARGET
