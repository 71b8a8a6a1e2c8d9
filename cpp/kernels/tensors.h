// MABNet's work on its atoms' tensors along the edges. kernels/atom_arguments.h has the formulas.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class Job, class Lanes>
class TensorBody {
 protected:
  MLIP_ATOM_TYPES;

  MLIP_INLINE TensorBody(const Job& job, int64_t atom)
      : job_(job), atom_(atom), begin_(job.offsets[atom]), end_(job.offsets[atom + 1]) {}

  MLIP_INLINE int64_t own_place(int64_t m, int64_t c) const {
    return (atom_ * job_.components + m) * job_.channels + c;
  }
  MLIP_INLINE int64_t source_place(int64_t row, int64_t m, int64_t c) const {
    return job_.neighbors[row] * job_.source_stride + m * job_.channels + c;
  }
  MLIP_INLINE int64_t harmonic_place(int64_t row) const { return row * job_.harmonic_stride + 1; }
  MLIP_INLINE N source(int64_t row, int64_t m, int64_t c) const {
    return A::load(job_.inputs[Job::kSource], source_place(row, m, c));
  }
  MLIP_INLINE S harmonic(int64_t row, int64_t m) const {
    return A::scalar(job_.inputs[Job::kHarmonics], harmonic_place(row) + m);
  }

  const Job& job_;
  const int64_t atom_, begin_, end_;
};

template <class T, class Lanes>
class AtomBody<TensorMessage<T>, Lanes> : TensorBody<TensorMessage<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = TensorMessage<T>;
  using Base = TensorBody<Job, Lanes>;
  using Base::job_, Base::begin_, Base::end_, Base::own_place, Base::source, Base::harmonic;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t atom) : Base(job, atom) {}

  MLIP_INLINE void forward(T* output) const {
    A::for_each(job_.channels, [&](int64_t c) {
      const auto along = [&](int64_t m, int64_t k) {
        return gate(begin_ + k, job_.has_source, c) * harmonic(begin_ + k, m);
      };
      const auto both = [&](int64_t m, int64_t k) {
        return source(begin_ + k, m, c) * gate(begin_ + k, 0, c) + along(m, k);
      };
      const auto emit = [&](int64_t m, const N& sum) { A::put(output + own_place(m, c), sum); };
      job_.has_source ? A::combine(job_.components, end_ - begin_, both, emit)
                      : A::combine(job_.components, end_ - begin_, along, emit);
    });
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    const auto incoming = [&](int64_t m, int64_t c) {
      return A::load(grad_outputs + own_place(m, c));
    };
    T* const grad_gates = gradients.of[Job::kGates];
    A::for_each(job_.channels, [&](int64_t c) {
      A::combine(
          end_ - begin_, job_.components,
          [&](int64_t k, int64_t m) { return harmonic(begin_ + k, m) * incoming(m, c); },
          [&](int64_t k, const N& sum) {
            A::add(grad_gates + gate_place(begin_ + k, job_.has_source, c), sum);
          });
    });
    for (int64_t row = begin_; row < end_; ++row) {
      A::add_totals(
          gradients.of[Job::kHarmonics] + this->harmonic_place(row), job_.components, job_.channels,
          [&](int64_t m, int64_t c) { return gate(row, job_.has_source, c) * incoming(m, c); });
      if (!job_.has_source) continue;
      const int64_t first = this->source_place(row, 0, 0);
      A::for_each(job_.channels, [&](int64_t c) {
        const N on_source = gate(row, 0, c);
        N sum{};
        for (int64_t m = 0, i = first + c; m < job_.components; ++m, i += job_.channels) {
          const auto given = incoming(m, c);
          sum += A::load(job_.inputs[Job::kSource], i) * given;
          A::share(gradients.of[Job::kSource] + i, on_source * given);
        }
        A::add(grad_gates + gate_place(row, 0, c), sum);
      });
    }
  }

 private:
  MLIP_INLINE int64_t gate_place(int64_t row, int64_t part, int64_t c) const {
    return (row * (1 + job_.has_source) + part) * job_.channels + c;
  }
  MLIP_INLINE N gate(int64_t row, int64_t part, int64_t c) const {
    return A::load(job_.inputs[Job::kGates], gate_place(row, part, c));
  }
};

template <class T, class Lanes>
class AtomBody<TensorOverlap<T>, Lanes> : TensorBody<TensorOverlap<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = TensorOverlap<T>;
  using Base = TensorBody<Job, Lanes>;
  using Base::job_, Base::begin_, Base::end_, Base::own_place, Base::source;

 public:
  MLIP_INLINE AtomBody(const Job& job, T*, int64_t atom) : Base(job, atom) {}

  MLIP_INLINE void forward(T* output) const {
    for (int64_t row = begin_; row < end_; ++row) {
      A::for_each(job_.channels, [&](int64_t c) {
        N sum = overlap<0, 3>(row, c);
        if (job_.components > 3) sum += overlap<3, 8>(row, c);
        A::put(output + row * job_.channels + c, sum);
      });
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    for (int64_t row = begin_; row < end_; ++row) {
      pull_back<0, 3>(row, grad_outputs + row * job_.channels, gradients);
      if (job_.components > 3) pull_back<3, 8>(row, grad_outputs + row * job_.channels, gradients);
    }
  }

 private:
  MLIP_INLINE N center(int64_t m, int64_t c) const {
    return A::load(job_.inputs[Job::kCenters], own_place(m, c));
  }
  MLIP_INLINE S direction(int64_t row, int64_t m) const {
    return job_.rejects ? this->harmonic(row, m) : S{};
  }

  // These two take the components of one degree.
  template <int First, int End>
  MLIP_INLINE N overlap(int64_t row, int64_t c) const {
    N sum{}, of_center{}, of_source{};
    MLIP_UNROLL
    for (int m = First; m < End; ++m) {
      const N a = center(m, c), b = source(row, m, c);
      sum += a * b, of_center += a * direction(row, m), of_source += b * direction(row, m);
    }
    return sum - of_center * of_source;
  }

  template <int First, int End>
  MLIP_INLINE void pull_back(int64_t row, const T* incoming,
                             const AtomGradients<T>& gradients) const {
    Sum grad_harmonics[End - First] = {};
    A::for_each(job_.channels, [&](int64_t c) {
      const auto given = A::load(incoming + c);
      N of_center{}, of_source{};
      MLIP_UNROLL
      for (int m = First; m < End; ++m) {
        of_center += center(m, c) * direction(row, m);
        of_source += source(row, m, c) * direction(row, m);
      }
      of_center = of_center * given, of_source = of_source * given;
      MLIP_UNROLL
      for (int m = First; m < End; ++m) {
        const N a = center(m, c), b = source(row, m, c);
        grad_harmonics[m - First] += a * of_source + b * of_center;
        A::add(gradients.of[Job::kCenters] + own_place(m, c),
               b * given - of_source * direction(row, m));
        A::share(gradients.of[Job::kSource] + this->source_place(row, m, c),
                 a * given - of_center * direction(row, m));
      }
    });
    if (!job_.rejects) return;
    MLIP_UNROLL
    for (int m = First; m < End; ++m) {
      A::add_scalar(gradients.of[Job::kHarmonics] + this->harmonic_place(row) + m,
                    A::total(grad_harmonics[m - First]) * T(-1));
    }
  }
};

}  // namespace torchmlip::MLIP_TARGET
