// The polynomial in CUDA: a thread for each atom and channel, with its inputs in shared memory.
// It gathers the terms of one result at a time, so that every sum stays in a register.
#pragma once

#include "kernels/cuda/lanes.h"

namespace torchmlip::cuda {

template <class T, bool IsDual>
class PolynomialThread {
  using N = Scalar<T, IsDual>;

 public:
  MLIP_DEVICE PolynomialThread(const PolynomialCall<T>& call, int64_t row, int channel)
      : call_(call), terms_(call.job.terms), row_(row), channel_(channel), z_(own_numbers<N>()) {
    first_coefficient_ = call.job.species[row] * call.job.channels * terms_.term_count +
                         blocked_index(channel, terms_.term_count);
    const Input<T>& all = call.job.coefficients;
    coefficients_ = {all.value + first_coefficient_,
                     all.tangent ? all.tangent + first_coefficient_ : nullptr};
  }

  MLIP_DEVICE void run() const {
    const int inputs = terms_.input_width, outputs = terms_.output_width;
    for (int i = 0; i < inputs; ++i) z_[i] = load<IsDual>(call_.job.input, index_of(i, inputs));
    z_[inputs] = N{} + T(1);
    for (int o = 0; o < outputs; ++o) {
      z_[inputs + 1 + o] =
          N{} + (call_.grad_output ? call_.grad_output[index_of(o, outputs)] : T(1));
    }
    z_[inputs + 1 + outputs] = N{};
    if (call_.output) gather(0, outputs, call_.output);
    if (call_.gradients.input) gather(outputs, inputs, call_.gradients.input);
    if (call_.gradients.coefficients) add_coefficient_gradients();
  }

 private:
  MLIP_DEVICE int64_t index_of(int component, int width) const {
    return (row_ * width + component) * call_.job.channels + channel_;
  }

  // visit(place of the coefficient, z[first] * z[second]). Shared memory limits this kernel, so the
  // first factor stays in a register for as long as it can.
  template <class Visit>
  MLIP_DEVICE void for_each_term(const TermGroup& group, const Visit& visit) const {
    int held = -1;
    N first{};
    _Pragma("unroll 2") for (int t = group.begin; t < group.end; ++t) {
      const TwoTerms two = load_whole(terms_.gathered.terms[t]);
      MLIP_UNROLL
      for (const GatheredTerm& term : two.of) {
        if (term.first != held) first = z_[held = term.first];
        visit(term.coefficient, first * z_[term.second]);
      }
    }
  }

  MLIP_DEVICE void gather(int first_result, int count, T* to) const {
    const GatheredTerms& table = terms_.gathered;
    for (int result = 0; result < count; ++result) {
      N total{};
      const int end = table.first_groups[first_result + result + 1];
      for (int g = table.first_groups[first_result + result]; g < end; ++g) {
        const TermGroup group = table.groups[g];
        N sum{};
        for_each_term(group, [&](int coefficient, const N& product) {
          sum += product * load<IsDual>(coefficients_, coefficient);
        });
        total += sum * z_[group.factor];
      }
      to[index_of(result, count)] = result_of(total);
    }
  }

  MLIP_DEVICE void add_coefficient_gradients() const {
    const GatheredTerms& table = terms_.gathered;
    T* const sums = call_.gradients.coefficients + first_coefficient_;
    for (int o = 0; o < terms_.output_width; ++o) {
      for (int g = table.first_groups[o]; g < table.first_groups[o + 1]; ++g) {
        const TermGroup group = table.groups[g];
        const N outer = z_[group.factor] * z_[terms_.input_width + 1 + o];
        for_each_term(group, [&](int coefficient, const N& product) {
          atomicAdd(sums + coefficient, result_of(product * outer));
        });
      }
    }
  }

  const PolynomialCall<T>& call_;
  const PolynomialTerms& terms_;
  const int64_t row_;
  const int channel_;
  const LaneArray<N> z_;
  int64_t first_coefficient_;
  Input<T> coefficients_;  // from this thread's first on
};

// A warp takes the same channels of two atoms, which mostly share their coefficients.
template <class T, bool IsDual>
MLIP_DEVICE void polynomial(const PolynomialCall<T>& call) {
  const int64_t thread = thread_in_grid(), blocks = call.job.channels / kChannelBlock;
  const int64_t row = call.rows.begin + thread / kWarp / blocks * 2 + thread / kTeam % 2;
  if (row >= call.rows.end) return;
  const int channel = int(thread / kWarp % blocks * kChannelBlock + thread % kTeam);
  PolynomialThread<T, IsDual>(call, row, channel).run();
}

}  // namespace torchmlip::cuda
