// MABNet's attention, which never builds its keys or values. For each head, with x a partner's row
// and c_k the features of the keys:
//   z_k = (query * x + bias row) . c_k + offset, and then cap * tanh(z_k / cap)
//   share_k = w_k exp(z_k) / sum of those, times sigmoid(gate row . c_k + gate offset)
//   output = x * sum over k of share_k c_k, and the sum of the shares
// The bias rows, the gate rows and the gate offsets are the anchor's. The offsets and the sums are
// the last numbers of a row. A key's weight w is that of its atom times that of its slot. The null
// key has c = 0 and w = 1.
#pragma once

#include "kernels/atom_body.h"

namespace torchmlip::MLIP_TARGET {

template <class T, class Lanes>
class AtomBody<Attention<T>, Lanes> {
  MLIP_ATOM_TYPES;
  using Job = Attention<T>;

 public:
  MLIP_INLINE AtomBody(const Job& job, T* memory, int64_t atom)
      : job_(job), atom_(atom), begin_(job.offsets[atom]), end_(job.offsets[atom + 1]) {
    typename A::Scratch scratch(memory, job.scratch_numbers());
    const int64_t room = padded(job.most_keys + 1);
    places_ = reinterpret_cast<int64_t*>(scratch.take(2 * room).values);
    origins_ = reinterpret_cast<int32_t*>(scratch.take(2 * room).values);
    query_ = scratch.take(job.channels), grad_mixed_ = scratch.take(job.channels);
    list_keys(scratch);
  }

  MLIP_INLINE void forward(T* output) const {
    for (int64_t row = begin_; row < end_; ++row) {
      T* const sums = output + row * job_.query_width() + job_.heads * job_.channels;
      A::for_each(padded(job_.heads), [&](int64_t i) { A::put(sums + i, N{}); });
    }
    A::sync();
    for (int64_t head = 0; head < job_.heads; ++head) {
      for (int64_t row = begin_; row < end_; ++row) {
        if (row == begin_ || job_.anchors_by_row) start_anchor(row, head);
        A::add_scalar(output + offset_place(row, head), attend(row, head));
        A::for_each(job_.channels, [&](int64_t c) {
          A::put(output + query_place(row, head) + c, mixed(kShares, c) * partner(row, c));
        });
      }
    }
  }

  MLIP_INLINE void backward(const T* grad_outputs, const AtomGradients<T>& gradients) const {
    for (int64_t head = 0; head < job_.heads; ++head) {
      for (int64_t row = begin_; row < end_; ++row) {
        if (row == begin_ || job_.anchors_by_row) start_anchor(row, head);
        attend(row, head);
        pull_back_partner(row, head, grad_outputs, gradients);
        if (row == end_ - 1 || job_.anchors_by_row) pull_back_anchor(row, head, gradients);
      }
    }
    A::sync();
    A::for_items(0, count_, [&](int64_t k) {
      const int64_t row = job_.key_offsets[atom_] + origins_[2 * k], slot = origins_[2 * k + 1];
      const S gradient = by_key(kGradWeights)[k];
      A::add_item(gradients.of[Job::kKeyWeights] + row * job_.weight_stride,
                  result_of(gradient * slot_weight(row, slot)));
      if (!job_.has_bonds) return;
      A::add_item(gradients.of[Job::kSlotWeights] + slot_place(row, slot),
                  result_of(gradient * row_weight(row)));
    });
  }

 private:
  // The arrays over the keys. Those behind the last key have the weight 0.
  enum Array {
    kWeights,
    kDots,
    kBiases,
    kGateDots,
    kGates,
    kLogits,
    kFlatness,  // the slope of the cap
    kSoftmax,   // without the weights
    kShares,
    kGradLogits,
    kGradBiases,
    kGradGates,
    kGradWeights,
    kArrays
  };

  MLIP_INLINE Numbers by_key(Array array) const { return arrays_ + array * size_; }
  MLIP_INLINE N key(int64_t k, int64_t c) const {
    return A::load(job_.inputs[Job::kKeys], places_[k] + c);
  }
  MLIP_INLINE N partner(int64_t row, int64_t c) const {
    return A::load(job_.inputs[Job::kPartners], row * job_.channels + c);
  }
  MLIP_INLINE N mixed(Array factors, int64_t c) const {
    return A::sum_of(count_, [&](int64_t k) { return key(k, c) * by_key(factors)[k]; });
  }
  MLIP_INLINE int64_t query_place(int64_t row, int64_t head) const {
    return row * job_.query_width() + head * job_.channels;
  }
  MLIP_INLINE int64_t offset_place(int64_t row, int64_t head) const {
    return query_place(row, job_.heads) + head;
  }
  // The parts are the bias rows, the gate rows and the gate offsets.
  MLIP_INLINE int64_t anchor_place(int64_t row, int64_t part, int64_t head) const {
    return (job_.anchors_by_row ? row : atom_) * job_.anchor_width() +
           part * job_.heads * job_.channels + head * (part < 2 ? job_.channels : 1);
  }
  MLIP_INLINE int64_t slot_place(int64_t row, int64_t slot) const {
    return (job_.key_atoms[row] * job_.slots + slot) * job_.weight_stride;
  }
  MLIP_INLINE S row_weight(int64_t row) const {
    return A::scalar(job_.inputs[Job::kKeyWeights], row * job_.weight_stride);
  }
  MLIP_INLINE S slot_weight(int64_t row, int64_t slot) const {
    if (!job_.has_bonds) return S{} + T(1);
    return A::scalar(job_.inputs[Job::kSlotWeights], slot_place(row, slot));
  }

  // A weight of 0 has no slope either, so such keys are left out.
  MLIP_INLINE void list_keys(typename A::Scratch& scratch) {
    const int64_t first = job_.key_offsets[atom_];
    arrays_ = scratch.rest;
    for (int64_t row = first; row < job_.key_offsets[atom_ + 1]; ++row) {
      for (int64_t slot = 0; slot < job_.slots; ++slot) {
        const S weight = row_weight(row) * slot_weight(row, slot);
        if (value_of(weight) == 0 || count_ == job_.most_keys) continue;
        if (A::is_first()) {
          places_[count_] = job_.key_atoms[row] * job_.key_stride + slot * job_.channels;
          origins_[2 * count_] = int32_t(row - first), origins_[2 * count_ + 1] = int32_t(slot);
          arrays_.set(count_, weight);
        }
        ++count_;
      }
    }
    size_ = padded(count_ + job_.has_bonds);
    A::for_items(count_, size_,
                 [&](int64_t k) { arrays_.set(k, S{} + T(job_.has_bonds && k == count_)); });
    for (const Array array : {kDots, kBiases, kGateDots, kGradWeights}) by_key(array).clear(size_);
    A::sync();
  }

  template <class Row>
  MLIP_INLINE void dot_keys(Array to, const Row& row) const {
    A::sync();
    A::set_totals(by_key(to), count_, job_.channels,
                  [&](int64_t k, int64_t c) { return key(k, c) * row(c); });
    A::sync();
  }

  MLIP_INLINE void start_anchor(int64_t row, int64_t head) const {
    const Input<T>& anchors = job_.inputs[Job::kAnchors];
    const int64_t bias = anchor_place(row, 0, head), gate = anchor_place(row, 1, head);
    dot_keys(kBiases, [&](int64_t c) { return A::load(anchors, bias + c); });
    dot_keys(kGateDots, [&](int64_t c) { return A::load(anchors, gate + c); });
    const S offset = A::scalar(anchors, anchor_place(row, 2, head));
    A::for_each(size_, [&](int64_t k) {
      by_key(kGates).store(k,
                           A::inverse(A::exp((by_key(kGateDots).at(k) + offset) * T(-1)) + T(1)));
      by_key(kGradBiases).store(k, N{}), by_key(kGradGates).store(k, N{});
    });
  }

  // Returns the sum of the shares.
  MLIP_INLINE S attend(int64_t row, int64_t head) const {
    const Input<T>& queries = job_.inputs[Job::kQueries];
    A::for_each(job_.channels, [&](int64_t c) {
      query_.store(c, A::load(queries, query_place(row, head) + c) * partner(row, c));
    });
    dot_keys(kDots, [&](int64_t c) { return query_.at(c); });
    const S offset = A::scalar(queries, offset_place(row, head));
    A::for_each(size_, [&](int64_t k) {
      N logit = by_key(kDots).at(k) + by_key(kBiases).at(k) + offset, flatness = N{} + T(1);
      if (job_.cap > 0) {
        const N tanh = A::inverse(A::exp(logit * (2 / job_.cap)) + T(1)) * T(-2) + T(1);
        logit = tanh * job_.cap, flatness = flatness - tanh * tanh;
      }
      by_key(kLogits).store(k, logit), by_key(kFlatness).store(k, flatness);
    });
    const T shift = -largest_logit();
    Sum sum{}, shares{};
    A::for_each(size_, [&](int64_t k) {
      const N power = A::exp(by_key(kLogits).at(k) + shift);
      by_key(kSoftmax).store(k, power);
      sum += power * by_key(kWeights).at(k);
    });
    const S per_sum = A::inverse(A::total(sum));
    A::for_each(size_, [&](int64_t k) {
      const N softmax = by_key(kSoftmax).at(k) * per_sum;
      const N share = softmax * by_key(kWeights).at(k) * by_key(kGates).at(k);
      by_key(kSoftmax).store(k, softmax), by_key(kShares).store(k, share);
      shares += share;
    });
    A::sync();
    return A::total(shares);
  }

  // Or 0, where the cap keeps the exponentials in range anyway.
  MLIP_INLINE T largest_logit() const {
    if (job_.cap > 0 && job_.cap < 20) return 0;
    A::sync();
    const T* const logits = by_key(kLogits).values;
    T largest = logits[0];
    for (int64_t k = 1; k < count_ + job_.has_bonds; ++k) {
      largest = logits[k] > largest ? logits[k] : largest;
    }
    return largest;
  }

  MLIP_INLINE void pull_back_partner(int64_t row, int64_t head, const T* grad_outputs,
                                     const AtomGradients<T>& gradients) const {
    const int64_t first = query_place(row, head);
    A::for_each(job_.channels, [&](int64_t c) {
      grad_mixed_.store(c, partner(row, c) * A::load(grad_outputs + first + c));
    });
    dot_keys(kDots, [&](int64_t c) { return grad_mixed_.at(c); });
    const T grad_sum = grad_outputs[offset_place(row, head)];
    Sum sum{}, grad_offset{};
    A::for_each(
        size_, [&](int64_t k) { sum += (by_key(kDots).at(k) + grad_sum) * by_key(kShares).at(k); });
    const S mean = A::total(sum) * T(-1);
    A::for_each(size_, [&](int64_t k) {
      const N grad_share = by_key(kDots).at(k) + grad_sum, gate = by_key(kGates).at(k);
      const N grad_weight = (grad_share * gate + mean) * by_key(kSoftmax).at(k);
      const N grad_logit = grad_weight * by_key(kWeights).at(k) * by_key(kFlatness).at(k);
      by_key(kGradWeights).add(k, grad_weight);
      by_key(kGradGates).add(k, grad_share * by_key(kShares).at(k) * (gate * T(-1) + T(1)));
      by_key(kGradLogits).store(k, grad_logit), by_key(kGradBiases).add(k, grad_logit);
      grad_offset += grad_logit;
    });
    A::add_scalar(gradients.of[Job::kQueries] + offset_place(row, head), A::total(grad_offset));
    A::sync();
    A::for_each(job_.channels, [&](int64_t c) {
      N grad_query, sum_of_keys;
      spread(c, kGradLogits, query_.at(c), grad_query, kShares, grad_mixed_.at(c), sum_of_keys,
             gradients);
      A::add(gradients.of[Job::kQueries] + first + c, grad_query * partner(row, c));
      A::add(gradients.of[Job::kPartners] + row * job_.channels + c,
             grad_query * A::load(job_.inputs[Job::kQueries], first + c) +
                 sum_of_keys * A::load(grad_outputs + first + c));
    });
  }

  MLIP_INLINE void pull_back_anchor(int64_t row, int64_t head,
                                    const AtomGradients<T>& gradients) const {
    const Input<T>& anchors = job_.inputs[Job::kAnchors];
    T* const to = gradients.of[Job::kAnchors];
    const int64_t bias = anchor_place(row, 0, head), gate = anchor_place(row, 1, head);
    A::for_each(job_.channels, [&](int64_t c) {
      N grad_bias, grad_gate;
      spread(c, kGradBiases, A::load(anchors, bias + c), grad_bias, kGradGates,
             A::load(anchors, gate + c), grad_gate, gradients);
      A::add(to + bias + c, grad_bias), A::add(to + gate + c, grad_gate);
    });
    Sum sum{};
    A::for_each(size_, [&](int64_t k) { sum += by_key(kGradGates).at(k); });
    A::add_scalar(to + anchor_place(row, 2, head), A::total(sum));
  }

  // For two triples of factors f, a row and a sum: adds f_k row to the gradient of each key, and
  // sums f_k c_k.
  MLIP_INLINE void spread(int64_t c, Array first, const N& first_row, N& first_sum, Array second,
                          const N& second_row, N& second_sum,
                          const AtomGradients<T>& gradients) const {
    first_sum = second_sum = N{};
    for (int64_t k = 0; k < count_; ++k) {
      const S f = by_key(first)[k], g = by_key(second)[k];
      const N features = key(k, c);
      first_sum += features * f, second_sum += features * g;
      A::share(gradients.of[Job::kKeys] + places_[k] + c, first_row * f + second_row * g);
    }
  }

  const Job& job_;
  const int64_t atom_, begin_, end_;
  int64_t count_ = 0, size_ = 0;  // of the keys without the null key, and of the arrays
  int64_t* places_;               // of the keys' features
  int32_t* origins_;              // for each key: its row in the atom's list, and its slot
  Numbers arrays_, query_, grad_mixed_;
};

}  // namespace torchmlip::MLIP_TARGET
