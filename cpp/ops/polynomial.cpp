// torchmlip::polynomial. python/torchmlip/ops/polynomial.py describes its arguments.
#include <ATen/ops/empty.h>
#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include <numeric>

#include "ops/autograd.h"
#include "ops/checks.h"
#include "ops/instruction_set.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

enum Operand { kInput, kCoefficients };

template <class T>
struct BoundPolynomial : BoundKernel {
  Polynomial<T> job{};
  std::vector<int64_t> order;
  Tensors indices;  // keep the job's pointers alive

  int64_t atoms() const { return static_cast<int64_t>(order.size()); }

  Polynomial<T> with(const Operands& operands) const {
    Polynomial<T> complete = job;
    complete.input = operands.get<T>(kInput);
    complete.coefficients = operands.get<T>(kCoefficients);
    return complete;
  }

  // One row for each share.
  at::Tensor scratch(const Shares& shares) const {
    const PolynomialTerms& terms = job.terms;
    const int64_t numbers = 2 * (terms.input_width + 1 + terms.slot_count) + terms.output_width;
    return at::empty({shares.count(), numbers * kPolynomialNumberBytes}, at::kByte);
  }

  static void* row(const at::Tensor& scratch, int64_t share) {
    return scratch.mutable_data_ptr<uint8_t>() + share * scratch.size(1);
  }

  at::Tensor forward(const Operands& operands) const override {
    const Polynomial<T> complete = with(operands);
    const at::Tensor output = at::empty({atoms(), job.terms.output_width, job.channels},
                                        operands.values[kInput].options());
    const Shares shares(atoms());
    const at::Tensor space = scratch(shares);
    const auto kernel = cpu_kernels<T>(operands.is_dual()).polynomial_forward;
    shares.run([&](int64_t share, int64_t begin, int64_t end) {
      kernel(complete, begin, end, row(space, share), output.mutable_data_ptr<T>());
    });
    return output;
  }

  Tensors backward(const Operands& operands, const at::Tensor& seed,
                   const std::vector<bool>& wanted) const override {
    const Polynomial<T> complete = with(operands);
    const Shares shares(atoms());
    const at::Tensor space = scratch(shares);
    const at::Tensor by_input =
        wanted[kInput] ? at::empty_like(operands.values[kInput]) : at::Tensor();
    SharedSum by_coefficients(operands.values[kCoefficients], wanted[kCoefficients], shares);
    const auto kernel = cpu_kernels<T>(operands.is_dual()).polynomial_backward;
    shares.run([&](int64_t share, int64_t begin, int64_t end) {
      kernel(complete, begin, end, row(space, share), seed.const_data_ptr<T>(),
             {data_or_null<T>(by_input), by_coefficients.data<T>(share)});
    });
    return {by_input, std::move(by_coefficients).total()};
  }
};

void check_terms(const PolynomialTerms& terms) {
  const auto is_factor = [&](int32_t index) { return index >= 0 && index <= terms.input_width; };
  int32_t term_end = 0;
  for (int p = 0; p < terms.pair_count; ++p) {
    const PolynomialPair pair = terms.pairs[p];
    TORCH_CHECK(is_factor(pair.first) && is_factor(pair.second) && pair.term_end >= term_end,
                "pair ", p, " does not fit the input or is out of order");
    term_end = pair.term_end;
  }
  TORCH_CHECK(term_end == terms.term_count, "the pairs must cover all terms");
  for (int s = 0; s < terms.slot_count; ++s) {
    const PolynomialSlot slot = terms.slots[s];
    TORCH_CHECK(is_factor(slot.third) && slot.output >= 0 && slot.output < terms.output_width,
                "slot ", s, " does not fit the input or the output");
  }
}

at::Tensor polynomial(const at::Tensor& input, const at::Tensor& coefficients,
                      const at::Tensor& species, const at::Tensor& pairs, const at::Tensor& slots,
                      const at::Tensor& term_slots, int64_t output_width) {
  return with_precision(input, [&]<class T>(T) {
    const at::Tensor factors = checked(input, "input", input.scalar_type(), {-1, -1, -1});
    const int64_t atoms = input.size(0), channels = input.size(2), terms = term_slots.numel();
    TORCH_CHECK(channels % kChannelBlock == 0, "pad channels to a multiple of ", kChannelBlock);
    const at::Tensor table = checked(coefficients, "coefficients", input.scalar_type(),
                                     {-1, channels / kChannelBlock, terms, kChannelBlock});

    auto bound = c10::make_intrusive<BoundPolynomial<T>>();
    bound->indices = {checked(pairs, "pairs", at::kInt, {-1, 3}),
                      checked(slots, "slots", at::kInt, {-1, 2}),
                      checked_indices<int32_t>(term_slots, "term_slots", -1, slots.size(0)),
                      checked_indices(species, "species", atoms, coefficients.size(0))};
    const Tensors& indices = bound->indices;
    Polynomial<T>& job = bound->job;
    job.terms = {int(input.size(1)),
                 int(output_width),
                 int(pairs.size(0)),
                 int(slots.size(0)),
                 int(terms),
                 static_cast<const PolynomialPair*>(indices[0].const_data_ptr()),
                 static_cast<const PolynomialSlot*>(indices[1].const_data_ptr()),
                 indices[2].const_data_ptr<int32_t>()};
    check_terms(job.terms);
    job.channels = channels;
    job.species = indices[3].const_data_ptr<int64_t>();

    bound->order.resize(atoms);
    std::iota(bound->order.begin(), bound->order.end(), 0);
    std::stable_sort(bound->order.begin(), bound->order.end(),
                     [&](int64_t a, int64_t b) { return job.species[a] < job.species[b]; });
    job.order = bound->order.data();
    return apply_kernel(std::move(bound), {factors, table});
  });
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "polynomial(Tensor input, Tensor coefficients, Tensor species, Tensor pairs, Tensor slots, "
      "Tensor term_slots, int output_width) -> Tensor",
      polynomial);
}

}  // namespace torchmlip
