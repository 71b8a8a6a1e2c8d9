// What the bodies of kernels/atom_arguments.h are written with. A body works on one atom.
//
// `Lanes` (cpu/atom_lanes.h, cuda/atom_lanes.h) shares the work out: a CPU takes SIMD vectors in
// turn, and on a GPU each lane of a warp takes every 32nd number. All lanes follow the same path.
// What one lane wrote to the scratch, another may read only after `sync`.
#pragma once

#include <type_traits>

#include "kernels/atom_arguments.h"
#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// Has a constructor (job, scratch, atom), `forward(output)` and `backward(grad_outputs,
// gradients)`.
template <class Job, class Lanes>
class AtomBody;

template <class Lanes>
struct Arithmetic : Lanes {
  using T = typename Lanes::T;
  using V = typename Lanes::V;
  template <class Plain>
  using Number = std::conditional_t<Lanes::kIsDual, Dual<Plain>, Plain>;
  using N = Number<V>;                      // some channels
  using S = Number<T>;                      // one number, the same in all lanes
  using Sum = Number<typename Lanes::Sum>;  // over channels, until `total` finishes it
  using Lanes::load;

  static MLIP_INLINE N load(const Input<T>& from, int64_t index) {
    if constexpr (Lanes::kIsDual) {
      return {load(from.value + index), from.tangent ? load(from.tangent + index) : V{}};
    } else {
      return load(from.value + index);
    }
  }
  static MLIP_INLINE S scalar(const Input<T>& from, int64_t index) {
    if constexpr (Lanes::kIsDual) {
      return {from.value[index], from.tangent ? from.tangent[index] : T(0)};
    } else {
      return from.value[index];
    }
  }

  static MLIP_INLINE void put(T* to, const N& x) { Lanes::store(to, result_of(x)); }
  static MLIP_INLINE void add(T* to, const N& x) { Lanes::store(to, load(to) + result_of(x)); }
  // To a row that other atoms add to as well.
  static MLIP_INLINE void share(T* to, const N& x) { Lanes::add_shared(to, result_of(x)); }
  static MLIP_INLINE void add_scalar(T* to, const S& x) {
    if (Lanes::is_first()) *to += result_of(x);
  }

  static MLIP_INLINE S total(const Sum& sum) {
    if constexpr (Lanes::kIsDual) {
      return {Lanes::sum_lanes(sum.value), Lanes::sum_lanes(sum.tangent)};
    } else {
      return Lanes::sum_lanes(sum);
    }
  }

  static MLIP_INLINE N exp(const N& x) {
    const V y = Lanes::exponential(value_of(x));
    return with_slope(x, y, y);
  }
  template <class X>
  static MLIP_INLINE X inverse(const X& x) {
    const auto y = T(1) / value_of(x);
    return with_slope(x, y, y * y * T(-1));
  }
  static MLIP_INLINE N inverse_root(const N& x) {
    const V y = T(1) / Lanes::root(value_of(x));
    return with_slope(x, y, y * y * y * T(-0.5));
  }

  // An array in the scratch.
  struct Numbers {
    T *values, *tangents;

    MLIP_INLINE Numbers operator+(int64_t count) const {
      return {values + count, tangents + count};
    }
    MLIP_INLINE S operator[](int64_t i) const {
      if constexpr (Lanes::kIsDual) {
        return {values[i], tangents[i]};
      } else {
        return values[i];
      }
    }
    MLIP_INLINE N at(int64_t i) const {
      if constexpr (Lanes::kIsDual) {
        return {Lanes::load(values + i), Lanes::load(tangents + i)};
      } else {
        return Lanes::load(values + i);
      }
    }
    MLIP_INLINE void store(int64_t i, const N& x) const {
      Lanes::store(values + i, value_of(x));
      if constexpr (Lanes::kIsDual) Lanes::store(tangents + i, x.tangent);
    }
    MLIP_INLINE void add(int64_t i, const N& x) const { store(i, at(i) + x); }
    MLIP_INLINE void set(int64_t i, const S& x) const {
      values[i] = value_of(x);
      if constexpr (Lanes::kIsDual) tangents[i] = x.tangent;
    }
    MLIP_INLINE void clear(int64_t count) const {
      Lanes::for_each(count, [&](int64_t i) { store(i, N{}); });
    }
  };

  // Hands out the job's `scratch_numbers`.
  struct Scratch {
    Numbers rest;
    MLIP_INLINE Scratch(T* first, int64_t count) : rest{first, first + Lanes::kIsDual * count} {}
    MLIP_INLINE Numbers take(int64_t count) {
      const Numbers taken = rest;
      rest = rest + count;
      return taken;
    }
  };

  // emit(o, the sum over i < inputs of term(o, i)), for a few outputs at once: they share loads,
  // and do not wait for each other.
  template <int Most = 4, class Term, class Emit>
  static MLIP_INLINE void combine(int64_t outputs, int64_t inputs, const Term& term,
                                  const Emit& emit) {
    constexpr int kBlock = Lanes::kIsDual ? 2 : Most;
    const int64_t whole = outputs / kBlock * kBlock;
    for (int64_t o = 0; o < whole; o += kBlock) combine_some<kBlock>(o, inputs, term, emit);
    for (int64_t o = whole; o < outputs; ++o)
      emit(o, sum_of(inputs, [&](int64_t i) { return term(o, i); }));
  }

  template <class Term>
  static MLIP_INLINE N sum_of(int64_t count, const Term& term) {
    N even{}, odd{};
    int64_t i = 0;
    MLIP_NO_UNROLL
    for (; i + 1 < count; i += 2) even += term(i), odd += term(i + 1);
    if (i < count) even += term(i);
    return even + odd;
  }

  // to[k] += the sum over all channels c of term(k, c), for k < count
  template <class Term>
  static MLIP_INLINE void add_totals(T* to, int64_t count, int64_t channels, const Term& term) {
    in_groups(count, channels, term, [&](int64_t first, int used, const auto& sums) {
      Lanes::add_totals(to + first, used, [&](int k) { return result_of(sums[k]); });
    });
  }
  // Likewise, but assigned. It may write zeros behind them, up to a whole block.
  template <class Term>
  static MLIP_INLINE void set_totals(Numbers to, int64_t count, int64_t channels,
                                     const Term& term) {
    in_groups(count, channels, term, [&](int64_t first, int used, const auto& sums) {
      Lanes::set_totals(to.values + first, used, [&](int k) { return value_of(sums[k]); });
      if constexpr (Lanes::kIsDual) {
        Lanes::set_totals(to.tangents + first, used, [&](int k) { return sums[k].tangent; });
      }
    });
  }

 private:
  template <int Count, class Term, class Emit>
  static MLIP_INLINE void combine_some(int64_t first, int64_t inputs, const Term& term,
                                       const Emit& emit) {
    N sums[Count] = {};
    MLIP_NO_UNROLL
    for (int64_t i = 0; i < inputs; ++i) {
      MLIP_UNROLL
      for (int o = 0; o < Count; ++o) sums[o] += term(first + o, i);
    }
    MLIP_UNROLL
    for (int o = 0; o < Count; ++o) emit(first + o, sums[o]);
  }

  template <class X, class Y>
  static MLIP_INLINE X with_slope(const X& x, const Y& value, const Y& slope) {
    if constexpr (is_dual<X>) {
      return {value, slope * x.tangent};
    } else {
      return value;
    }
  }

  template <class Term, class Finish>
  static MLIP_INLINE void in_groups(int64_t count, int64_t channels, const Term& term,
                                    const Finish& finish) {
    constexpr int kGroup = Lanes::kGroup;
    for (int64_t first = 0; first < count; first += kGroup) {
      const int used = count - first < kGroup ? int(count - first) : kGroup;
      Sum sums[kGroup] = {};
      Lanes::for_each(channels, [&](int64_t c) {
        MLIP_UNROLL
        for (int k = 0; k < kGroup; ++k) {
          if (k < used) sums[k] += term(first + k, c);
        }
      });
      finish(first, used, sums);
    }
  }
};

// Begins a body: the types and functions of its arithmetic are then `A::`.
#define MLIP_ATOM_TYPES        \
  using A = Arithmetic<Lanes>; \
  using N = typename A::N;     \
  using S = typename A::S;     \
  using Sum = typename A::Sum; \
  using Numbers = typename A::Numbers

}  // namespace torchmlip::MLIP_TARGET
