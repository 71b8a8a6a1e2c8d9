// Runs the bodies of kernels/atom_body.h on a CPU: one atom at a time, with all channels in turn.
#pragma once

#include <array>

#include "kernels/atom_bodies.h"
#include "kernels/cpu/activation.h"
#include "kernels/cpu/edge_chunk.h"

// With the sanitizers' checks, flattened loops take over ten times as long to compile.
#ifdef __SANITIZE_ADDRESS__
#define MLIP_ONE_BODY
#else
#define MLIP_ONE_BODY __attribute__((noinline, flatten))
#endif

namespace torchmlip::MLIP_TARGET {

template <class Real, bool IsDual>
struct SimdLanes {
  using T = Real;
  using V = Channels<T, IsDual>;
  using Sum = Vector<T>;
  static constexpr bool kIsDual = IsDual;
  static constexpr int kGroup = kLanes<T>;

  // Up to the next whole V.
  template <class Work>
  static MLIP_INLINE void for_each(int64_t count, const Work& work) {
    MLIP_NO_UNROLL
    for (int64_t first = 0; first < count; first += V::kNumbers) work(first);
  }
  // For work on single numbers.
  template <class Work>
  static MLIP_INLINE void for_items(int64_t begin, int64_t end, const Work& work) {
    for (int64_t item = begin; item < end; ++item) work(item);
  }
  static constexpr bool is_first() { return true; }
  static MLIP_INLINE void sync() {}

  static MLIP_INLINE V load(const T* from) { return V::at(from); }
  static MLIP_INLINE void store(T* to, const V& value) { value.write(to); }
  // Each thread has its own copy of what other atoms add to.
  static MLIP_INLINE void add_shared(T* to, const V& value) { value.add_to(to); }
  static MLIP_INLINE void add_item(T* to, T value) { *to += value; }

  static MLIP_INLINE T sum_lanes(const Sum& sum) { return MLIP_TARGET::sum_lanes<T>(sum); }
  template <class Get>
  static MLIP_INLINE void set_totals(T* to, int, const Get& sum) {
    MLIP_TARGET::store(to, sum_each<T>(sum));
  }
  template <class Get>
  static MLIP_INLINE void add_totals(T* to, int count, const Get& sum) {
    const Vector<T> totals = sum_each<T>(sum);
    if (count == kGroup) return MLIP_TARGET::store(to, MLIP_TARGET::load(to) + totals);
    for (int k = 0; k < count; ++k) to[k] += totals[k];
  }

  static MLIP_INLINE V exponential(const V& x) { return exponentials(x); }
  static MLIP_INLINE V root(const V& x) {
    return V::of([&](int p) { return square_root<T>(x.parts[p]); });
  }
};

template <class T>
int64_t atom_scratch_bytes(int64_t numbers, int64_t) {
  return numbers * int64_t{sizeof(T)};
}

// The sizes of the presets `small`. As constants, they spare the kernels most of their work on
// addresses.
template <class T>
auto usual_sizes(Triplets<T>& job) {
  return std::array{std::pair{&job.channels, 16}, std::pair{&job.degrees, 5}};
}
template <class T>
auto usual_sizes(Hops<T>& job) {
  return std::array{std::pair{&job.channels, 16}, std::pair{&job.degrees, 5}};
}
template <class T>
auto usual_sizes(Mixing<T>& job) {
  return std::array{std::pair{&job.channels, 16}};
}
inline auto usual_sizes(TensorJob& job) {
  return std::array{std::pair{&job.channels, 32}, std::pair{&job.components, 8}};
}
template <class T>
auto usual_sizes(Attention<T>& job) {
  return std::array{std::pair{&job.channels, 32}, std::pair{&job.heads, 2}};
}
template <class T>
auto usual_sizes(RadialRows<T>& job) {
  return std::array{std::pair{&job.width, 32}};
}

template <class T, bool IsDual>
struct OnSimdLanes {
  template <class Job>
  struct Loops {
    using Body = AtomBody<Job, SimdLanes<T, IsDual>>;

    // The job is copied, so that the compiler knows that no store changes it.
    template <bool IsUsual, class Work>
    MLIP_ONE_BODY static void for_atoms(Job job, const Launch& launch, const Work work) {
      if constexpr (IsUsual) {
        MLIP_UNROLL
        for (const auto& [size, usual] : usual_sizes(job)) *size = usual;
      }
      for (int64_t atom = launch.begin; atom < launch.end; ++atom) {
        Body body(job, static_cast<T*>(launch.scratch), atom);
        work(body);
      }
    }

    template <class Work>
    static void run(Job job, const Launch& launch, const Work& work) {
      if constexpr (kVectorBytes > 16 && sizeof(T) == 4 && requires { usual_sizes(job); }) {
        bool is_usual = true;
        for (const auto& [size, usual] : usual_sizes(job)) is_usual &= *size == usual;
        if (is_usual) return for_atoms<true>(job, launch, work);
      }
      for_atoms<false>(job, launch, work);
    }

    static void forward(const Job& job, const Launch& launch, T* output) {
      run(job, launch, [=](Body& body) { body.forward(output); });
    }
    static void backward(const Job& job, const Launch& launch, const T* grad_outputs,
                         const AtomGradients<T>& gradients) {
      run(job, launch, [=](Body& body) { body.backward(grad_outputs, gradients); });
    }
  };
};

}  // namespace torchmlip::MLIP_TARGET
