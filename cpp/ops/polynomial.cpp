// torchmlip::polynomial. python/torchmlip/ops/polynomial.py describes its arguments.
#include "ops/polynomial.h"

#include <ATen/ops/empty_like.h>
#include <torch/library.h>

#include "ops/autograd.h"
#include "ops/cuda.h"
#include "ops/graph.h"
#include "ops/memo.h"
#include "ops/threads.h"

namespace torchmlip {
namespace {

enum PolynomialOperand { kFactors, kCoefficients };

template <class T>
struct BoundPolynomial : BoundKernel {
  BoundPolynomial(PolynomialPlan made, const at::Tensor& atom_species)
      : plan(std::move(made)),
        species(atom_species),
        ranges(species.device(), species.numel()),
        kernels(kernel_set(species.device()).of<T>()) {
    if (species.is_cpu()) order = order_by_element(records_of<int64_t>(species), species.numel());
  }

  const PolynomialPlan plan;
  const at::Tensor species;
  const ThreadRanges ranges;
  const Kernels<T>& kernels;
  std::vector<int64_t> order;

  // work(job, share, launch)
  template <class Work>
  void run(const Operands& operands, const Work& work) const {
    const Polynomial<T> job{plan.terms,
                            operands.values[kFactors].size(2),
                            order.data(),
                            records_of<int64_t>(species),
                            operands.get<T>(kFactors),
                            operands.get<T>(kCoefficients)};
    ranges.run(kernels.polynomial_scratch_bytes(job, species.numel()),
               [&](int64_t thread, const Launch& launch) { work(job, thread, launch); });
  }

  at::Tensor forward(const Operands& operands) const override {
    const at::Tensor& input = operands.values[kFactors];
    const at::Tensor output =
        at::empty({input.size(0), plan.terms.output_width, input.size(2)}, input.options());
    run(operands, [&](const Polynomial<T>& job, int64_t, const Launch& launch) {
      kernels.passes(operands.is_dual()).polynomial_forward(job, launch, data_or_null<T>(output));
    });
    return output;
  }

  Tensors backward(const Operands& operands, const at::Tensor& grad_output,
                   const std::vector<bool>& wanted) const override {
    const at::Tensor grad_input =
        wanted[kFactors] ? at::empty_like(operands.values[kFactors]) : at::Tensor();
    SharedSum grad_coefficients(operands.values[kCoefficients], wanted[kCoefficients],
                                ranges.count());
    const auto kernel = kernels.passes(operands.is_dual()).polynomial_backward;
    run(operands, [&](const Polynomial<T>& job, int64_t thread, const Launch& launch) {
      kernel(job, launch, grad_output.const_data_ptr<T>(),
             {data_or_null<T>(grad_input), grad_coefficients.data<T>(thread)});
    });
    return {grad_input, std::move(grad_coefficients).total()};
  }
};

at::Tensor polynomial(const at::Tensor& input, const at::Tensor& coefficients,
                      const at::Tensor& species, const at::Tensor& pairs, const at::Tensor& slots,
                      const at::Tensor& term_slots, int64_t output_width) {
  return with_precision(input, [&]<class T>(T) {
    const Checker check(input);
    const at::Tensor factors = check.real(input, "input", {-1, -1, -1});
    static auto& known = *new Memo<PolynomialPlan>;  // never destroyed: a GPU may be gone by then
    const std::string settings = c10::str(input.size(1), " ", output_width, " ", input.device());
    PolynomialPlan plan = *known.get({pairs, slots, term_slots}, settings, [&] {
      return std::make_shared<PolynomialPlan>(check, pairs, slots, term_slots, input.size(1),
                                              output_width);
    });
    const at::Tensor table = plan.checked_coefficients(check, coefficients, -1, input.size(2));
    auto bound = c10::make_intrusive<BoundPolynomial<T>>(
        std::move(plan), check.indices(species, "species", {input.size(0)}, table.size(0)));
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
